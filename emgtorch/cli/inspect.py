"""`emgtorch inspect`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from emgtorch.cli.arguments import check_outputs, read_file, reading_options
from emgtorch.data.dataset import Dataset
from emgtorch.data.faults import find_faults
from emgtorch.data.loading import load_dataset
from emgtorch.data.readers.base import READERS
from emgtorch.data.recording import Recording, natural_order
from emgtorch.data.sets.file_lists import MANIFEST
from emgtorch.errors import EmgtorchError
from emgtorch.report import figures, signal_figures
from emgtorch.terminal import show_table, track


def _describe(recording: Recording) -> str:
    pairs = zip(recording.channels, recording.units, strict=True)
    names = ", ".join(name if not unit or f"({unit})" in name else f"{name} [{unit}]" for name, unit in pairs)
    return f"{len(recording.channels)} channels at {recording.fs:.10g} Hz: {names}"


def _show_faults(recordings: Sequence[Recording]) -> None:
    found: dict[tuple[str, str], list[str]] = {}
    for recording in recordings:
        for channel, fault, detail in find_faults(recording):
            found.setdefault((channel, fault), []).append(
                detail if len(recordings) == 1 else f"{recording.source}: {detail}"
            )
    for (channel, fault), cases in found.items():
        count = f" in {len(cases)} of {len(recordings)} recordings" * (len(recordings) > 1)
        print(f"Look at: {channel} {fault}{count} ({cases[0]})")
    if not found:
        print("Found no dead or clipped channel, gap or mains hum.")


def _show_recording(recording: Recording) -> None:
    print(
        f"{recording.source}: {recording.signal.shape[1]} samples, "
        f"{recording.duration:.3f} s\n{_describe(recording)}"
    )
    for other in recording.others:
        print(f"Also, with --channels, {_describe(other)}")
    if recording.guesses:
        print("Guessed, with the setting that overrides each:", *recording.guesses, sep="\n  ")
    runs = Counter(
        label for label, _ in groupby(() if recording.labels is None else recording.labels.tolist())
    )
    for kind, counts in {"class": runs, "event": Counter(event.label for event in recording.events)}.items():
        if counts:
            show_table([kind, "repetitions"], counts.most_common(40))
    _show_faults([recording])


def _show_dataset(dataset: Dataset) -> list[Recording]:
    for name, recording in dataset.trials[0].signals.items():
        print(f"{name}: {_describe(recording)}")
    durations = [trial.bounds[1] - trial.bounds[0] for trial in dataset.trials]
    sessions = natural_order(trial.session for trial in dataset.trials)
    print(
        f"{len(durations)} recordings of {min(durations):.2f} to {max(durations):.2f} s; sessions: "
        f"{', '.join(sessions)}"
    )
    counts = Counter((trial.subject, trial.label) for trial in dataset.trials)
    rows = [[subject, *(counts[subject, label] for label in dataset.labels)] for subject in dataset.subjects]
    show_table(["subject", *map(str, dataset.labels)], rows, "Repetitions of each class:")
    seen: dict[str, str] = {}
    for trial in dataset.trials:
        if seen.setdefault(trial.digest, trial.source) != trial.source:
            print(f"Look at: {trial.source} is identical to {seen[trial.digest]}")
    return [recording for trial in dataset.trials for recording in trial.signals.values()]


def _list_folder(options: Namespace) -> list[Recording]:
    """With no layout given, read each file that has a known suffix."""
    paths = sorted(
        p for p in options.path.rglob("*") if p.is_file() and p.suffix and p.suffix.lower() in READERS
    )
    recordings = []
    for path in track(paths, "Reading files"):
        try:
            recordings.append(read_file(path, options))
        except EmgtorchError as error:
            print(f"Cannot read {error}")
    if not recordings:
        raise EmgtorchError(f"{options.path} holds no recording that can be read")
    for description, count in Counter(map(_describe, recordings)).items():
        print(f"{count} files with {description}")
    print("Add --pattern, such as 'S{subject}/{label}_{repetition}.csv', to see the classes and repetitions.")
    return recordings


def run(options: Namespace) -> None:
    """Describe a file or a folder. The plot of a folder shows its first recording."""
    check_outputs(options)
    if not options.path.is_dir():
        recordings = [read_file(options.path, options)]
        _show_recording(recordings[0])
    else:
        if options.pattern or (options.path / MANIFEST).exists():
            recordings = _show_dataset(
                load_dataset(
                    "folder",
                    root=str(options.path),
                    pattern=options.pattern,
                    reading=reading_options(options),
                )
            )
        else:
            recordings = _list_folder(options)
        _show_faults(recordings)
    if options.plot:
        figures.save(signal_figures.signal_and_spectrum(recordings[0]), options.plot, options.overwrite)
