"""Reading the files of one trial or continuous recording: its modalities, its targets and its blocks."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from emgtorch.data.readers.base import EmptyRecordingError, MultipleBlocksError
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording, Selection
from emgtorch.data.sample_store import SampleStore
from emgtorch.data.sensors import sensor_type
from emgtorch.data.sets.file_lists import Entry
from emgtorch.data.trial import FileOffset, Trial
from emgtorch.errors import EmgtorchError, warn
from emgtorch.options.validation import check_options

ALL_MODALITIES = ""
"""The modality key of a file that holds all modalities."""


@dataclass
class Listing:
    """The files of one trial or continuous recording.

    Attributes:
        files: The file of each modality.
        fields: The metadata that the files have in common, such as the subject and the label.
        row: The manifest line that lists them, for messages.
    """

    files: dict[str, Path]
    fields: dict[str, str]
    row: str


def join_modalities(entries: Sequence[Entry]) -> list[Listing]:
    """Merge the entries that differ only in their modality into one listing."""
    listings: dict[Any, Listing] = {}
    for path, fields, row in entries:
        common_fields = {name: value for name, value in fields.items() if name != "modality"}
        key = tuple(sorted(common_fields.items())), None if "modality" in fields else path
        listing = listings.setdefault(key, Listing({}, common_fields, row))
        modality = fields.get("modality", ALL_MODALITIES)
        if listing.files.setdefault(modality, path) != path:
            raise EmgtorchError(
                f"{path} and {listing.files[modality]} are the same trial; add {{repetition}} to data.pattern"
            )
    return list(listings.values())


@dataclass(frozen=True)
class ListingReader:
    """Callable that reads the files of a listing into unlabelled trials.

    Attributes:
        options: Arguments of `read` for every file.
        modalities: For each modality, its channels or its further arguments of `read`.
        targets: For regression, the target channels or modality.
        store: Keeps the samples in memory or on disk.
    """

    options: dict[str, Any]
    modalities: Mapping[str, Any]
    targets: Selection | None
    store: SampleStore

    def _read_type(self, path: Path, channel_type: str, options: dict[str, Any]) -> Recording:
        """Read the channels of one type, such as "eeg", from a file of several sensors."""
        recording = self.store.read(path, **options | {"channels": channel_type})
        of_type = (decision for decision in recording.provenance if decision.value.lower() == channel_type)
        names = [name for decision in of_type for name in decision.channels]
        # A channel that is named "EEG" is selected alone, as a name outranks a type.
        if len(recording.channels) == 1 < len(names):
            return self.store.read(path, **options | {"channels": names})
        return recording

    def read_modality(self, files: Mapping[str, Path], modality: str) -> Recording:
        """Read one modality, from its separate file or from the file that holds all modalities."""
        path = files.get(modality) or files.get(ALL_MODALITIES)
        if path is None:
            raise EmgtorchError(
                f"{next(iter(files.values()))} has no matching file for the modality {modality}"
            )
        settings = self.modalities.get(modality) or {}
        settings = settings if isinstance(settings, Mapping) else {"channels": settings}
        check_options(f"data.modalities.{modality}", read, settings, supplied=["source"])
        options = self.options
        if sensor_type(modality) != "emg" and modality in (*self.modalities, *files):
            if modality not in files and not (options.get("channels") or settings.get("channels")):
                with suppress(EmgtorchError):  # It has no such channels. Any other error recurs below.
                    return self._read_type(
                        path, modality.lower(), options | {"channel_names": None, **settings}
                    )
            # The names apply to the EMG, and another sensor's file need not contain any EMG.
            options = options | {"channel_names": None, "channels": options.get("channels") or "*"}
        return self.store.read(path, **options | dict(settings))

    def read_targets(self, files: Mapping[str, Path], modality: str) -> Recording:
        """Read a modality that holds targets, ignoring `data.channels`, which selects the inputs."""
        options = self.options | {"channels": None, "channel_names": None}
        return replace(self, options=options).read_modality(files, modality)

    def _read_regression_trial(self, files: Mapping[str, Path], names: list[str]) -> Trial:
        """Read a regression trial, whose targets are a modality or are taken from the input channels."""
        assert self.targets is not None
        if isinstance(self.targets, str) and self.targets in names:
            targets = self.read_targets(files, self.targets)
            names = [name for name in names if name != self.targets]
        else:
            all_channels = replace(self, modalities={}).read_targets(files, names[0])
            targets = all_channels.pick(self.targets)
        signals = {name: _drop_target_channels(self.read_modality(files, name), targets) for name in names}
        if not signals:
            raise EmgtorchError(f"{targets.source}: data.targets takes every modality, and leaves no input")
        return Trial(signals, "", "", 1, targets=targets)

    def _read_trial(self, files: Mapping[str, Path]) -> Trial:
        """Read the files, or the selected block of them, as one unlabelled trial."""
        file_modalities = [name or "emg" for name in files]
        names = list(self.modalities) or sorted(
            file_modalities, key=lambda name: (name.lower() != "emg", name)
        )
        if self.targets is None:
            trial = Trial({name: self.read_modality(files, name) for name in names}, "", "", 1)
        else:
            if isinstance(self.targets, str) and self.targets in files and self.targets not in names:
                names.append(self.targets)
            trial = self._read_regression_trial(files, names)
        block = f", block {self.options['block']}" if self.options.get("block") else ""
        return replace(trial, origin=FileOffset(f"{Path(trial.source).resolve()}{block}", 0.0))

    def __call__(self, files: Mapping[str, Path]) -> list[Trial]:
        """Read the files as one unlabelled trial for each block. An empty recording gives none."""
        with self.store.one_file():
            try:
                return [self._read_trial(files)]
            except EmptyRecordingError as error:
                warn(f"{error}, so it is left out")
                return []
            except MultipleBlocksError as multi_block:
                blocks = range(1, multi_block.count + 1)
            return [replace(self, options=self.options | {"block": k})._read_trial(files) for k in blocks]  # noqa: SLF001


def _drop_target_channels(recording: Recording, targets: Recording) -> Recording:
    """Remove the target channels, and return the remaining group with the highest sampling rate."""
    if recording.source != targets.source:
        return recording
    for group in recording, *sorted(recording.others, key=lambda other: -other.fs):
        if inputs := [name for name in group.channels if name not in targets.channels]:
            return recording.pick(inputs)
    raise EmgtorchError(f"{recording.source}: data.targets takes every channel, and leaves no input")
