"""`emgtorch adapt`: adapt a saved model to new recordings, such as after re-donning the armband."""

from argparse import Namespace

from emgtorch.cli.arguments import read_file
from emgtorch.cli.models import load_model
from emgtorch.data.labels import Label, as_label
from emgtorch.data.recording import Recording
from emgtorch.data.sets.folder import background_files
from emgtorch.data.sets.label_runs import find_runs
from emgtorch.errors import EmgtorchError, merge_file_warnings, warn
from emgtorch.filesystem import atomic
from emgtorch.models.storage import MODEL_FILE
from emgtorch.runtime.terminal import print_status


def _are_labelled(recordings: list[Recording], model_labels: list[Label]) -> bool:
    """Return whether the recordings carry labels, in a label column or as markers.

    Markers count only if they name at least two of the model's classes, since one may be a stray trigger.
    """
    without_column = [recording for recording in recordings if recording.labels is None]
    if not without_column:
        return True
    all_have_markers = all(recording.events for recording in without_column)
    marker_labels = {as_label(event.label) for recording in without_column for event in recording.events}
    return all_have_markers and len(marker_labels & set(map(as_label, model_labels))) >= 2


def _labelled_segments(
    recordings: list[Recording], model_labels: list[Label]
) -> tuple[list[Recording], list[Label]]:
    """Cut out the segments that belong to the model's classes, and return them with their labels."""
    segments = []
    labels = []
    unknown_labels = set()
    for recording in recordings:
        for run in find_runs(recording):
            if run.label is not None and run.label in map(as_label, model_labels):
                segments.append(recording.between(run.start, run.stop))
                labels.append(run.label)
            else:
                unknown_labels.add(str(run.label))
    if not segments:
        raise EmgtorchError(
            f"the files hold none of the model's classes {model_labels}; "
            "add --unlabelled to ignore their labels"
        )
    if unknown_labels:
        warn(f"the model has no class {sorted(unknown_labels)}, so those segments are skipped")
    return segments, labels


@merge_file_warnings()
def run(options: Namespace) -> None:
    """Adapt the model and save the result.

    Labels come from --labels, or else from the files. Without labels, the adaptation is unsupervised.
    """
    atomic.check_overwrite(options.output / MODEL_FILE, options.overwrite)
    decoder = load_model(options)
    decoder.task.check_adapting(labelled=not options.unlabelled)
    if options.background and not decoder.task.tests_whole_trials:
        raise EmgtorchError(f"--background does not apply, since this model is for {decoder.task.name}")
    recordings = [read_file(path, options, decoder) for path in options.files]
    labels = options.labels
    if decoder.task.tests_whole_trials:
        pass  # A detector splits its trials at the markers itself, and treats new labels as new gestures.
    elif not labels and not options.unlabelled and _are_labelled(recordings, decoder.labels):
        recordings, labels = _labelled_segments(recordings, decoder.labels)
    background_paths = [
        file
        for path in options.background or []
        for file in (background_files(path) if path.is_dir() else [path])
    ]
    background = [read_file(file, options, decoder) for file in background_paths]
    adapt_options = {"background": background} if background else {}
    adapted = decoder.adapt(recordings, labels, **adapt_options)
    adapted.save(options.output, options.overwrite)
    print(adapted.adaptation)
    print_status(f"wrote {options.output}")
