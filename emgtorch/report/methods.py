"""The setup table and the methods paragraph of a run's report.

They merge the subjects' stored descriptions from `setup.py` into a table of all settings, and into a
paragraph that a paper can quote.
"""

import re
from collections import Counter
from collections.abc import Mapping

from emgtorch.errors import pluralise
from emgtorch.report.choices import describe_selection, format_window_lengths
from emgtorch.report.model_description import join_phrases
from emgtorch.report.sections.aggregation import is_subject_level_study
from emgtorch.report.setup import (
    MODEL_DESCRIPTION_KEY,
    SETUP_ITEMS,
    format_list,
)
from emgtorch.runs.external import is_external
from emgtorch.runs.summary import Summary

_NOT_RECORDED = "not recorded by that version of emgtorch"
_SPLIT_SENTENCES = {
    "holdout": "One model was trained per subject, and tested on held-out repetitions",
    "kfold": "Each subject's model was evaluated by k-fold cross-validation over whole repetitions",
    "session": "Each subject's model was tested on held-out sessions, after training on the other sessions",
    "later": "Each subject's model was trained on the first session and tested on the later sessions",
    "subject": "The evaluation was cross-subject: each subject was tested with a model trained on other "
    "subjects",
    "blocks": "Each recording was divided into contiguous blocks, and each test block was held out from "
    "training together with a gap on either side",
    "shuffled": "Each subject's windows were randomly assigned to folds, so windows of the same contraction "
    "occur in both the training and the test set, and the results are optimistic",
}
# A `DataModule` pools the subjects, and its user may have scored only some of the folds.
_EXTERNAL_SPLIT_SENTENCES = _SPLIT_SENTENCES | {
    "holdout": "The test set consisted of held-out repetitions",
    "kfold": "Whole repetitions were assigned to folds, and each test fold was held out from training",
    "session": "The test set consisted of held-out sessions",
    "later": "Training used each subject's first session, and the test set consisted of the later sessions",
}
_POOLING_PHRASE = (
    "pooled over subjects, each with the same weight, with confidence intervals from the jackknife over "
    "subjects."
)
_FINE_TUNING_SENTENCE = (
    "The network was first fine-tuned on calibration trials of the subject, which were not scored."
)
_ADAPTATION_SENTENCES = {
    "none": "",
    "stream": "The model was adapted online, without labels, while each test session was streamed.",
    "unlabelled": "The model was first adapted, without labels, on one calibration repetition of each "
    "session, which was not scored.",
    "labelled": "The model was first adapted, with labels, on one calibration repetition of each session, "
    "which was not scored.",
}


def _merge_setup_item(summary: Summary, item: str) -> str:
    """Return a setup item's value. If it differs between subjects, list each value with its subjects."""
    subjects_by_value: dict[str, list[str]] = {}
    for subject, result in summary.subjects.items():
        subjects_by_value.setdefault(result.setup.get(item, _NOT_RECORDED), []).append(subject)
    if len(subjects_by_value) == 1:
        return next(iter(subjects_by_value))
    return "; ".join(
        f"{value} for subject {format_list(subjects)}" for value, subjects in subjects_by_value.items()
    )


def _format_subject_count(summary: Summary) -> str:
    return pluralise(len(summary.subjects), "subject")


def build_setup_rows(summary: Summary) -> list[tuple[str, str]]:
    """Build the rows of the report's setup table.

    Args:
        summary: The run's summary.

    Returns:
        The name and value of each item, from the data set to the software version.
    """
    split = summary.split
    folds = (
        f", up to {split.folds} folds"
        if split.folds and split.name in ("kfold", "blocks", "shuffled", "subject")
        else ""
    )
    return [
        (
            "data",
            f"{summary.data_title}: {_format_subject_count(summary)} ({format_list(summary.subjects)})",
        ),
        *((item, _merge_setup_item(summary, item)) for item in SETUP_ITEMS),
        ("windows", f"{format_window_lengths(summary)} ms every {summary.window.step_ms:g} ms"),
        ("split", split.name + folds + (", nested" if summary.choices else "")),
        ("adaptation", summary.adapt),
        ("seed", _NOT_RECORDED if summary.seed is None else str(summary.seed)),
        ("version", f"emgtorch {summary.version}, on {summary.device} with the backend {summary.backend}"),
    ]


def _describe_split(summary: Summary) -> str:
    """Describe how the data was divided into training, validation and test sets."""
    split = summary.split
    split_sentences = _EXTERNAL_SPLIT_SENTENCES if is_external(summary) else _SPLIT_SENTENCES
    sentences = [f"{split_sentences[split.name]}."]
    if split.name == "subject" and split.test is not None:
        sentences.append(
            f"The test subjects were {join_phrases(summary.subjects)}, and none was used in training."
        )
    elif split.name == "subject" and split.folds:
        stratified = ", stratified by class" if is_subject_level_study(summary) else ""
        sentences.append(f"The subjects were divided into up to {split.folds} folds{stratified}.")
    elif (repetitions := _merge_setup_item(summary, "tested repetitions")) != _NOT_RECORDED:
        sentences.append(f"The following repetitions were tested: {repetitions}.")
    if split.validation is not None and not is_external(summary):  # Its own description has that.
        sentences.append("A validation set was held out from both training and testing.")
    for count, unit in (split.train_repetitions, "repetition"), (split.train_subjects, "subject"):
        sentences += [f"Training could use only the first {pluralise(count, unit)}."] if count else []
    if summary.scored == "validation":
        sentences.append("These splits were nested within the training set, and the test set was not used.")
    return " ".join(sentences)


def _describe_common_model(summary: Summary, setup: Mapping[str, str]) -> str:
    """Describe the model that most subjects have, and say if others differ."""
    counts = Counter(result.setup.get(MODEL_DESCRIPTION_KEY) for result in summary.subjects.values())
    description = (
        counts.most_common(1)[0][0]
        or f"The features were {setup['features']}, and the model was {setup['head']}."
    )
    caveat = " The model differed for some subjects, as listed in the setup table." if len(counts) > 1 else ""
    return description + caveat


def write_methods_paragraph(summary: Summary, scoring_description: str) -> str:
    """Write a paragraph that describes the run in the style of a paper's methods section.

    If the subjects' models differ, it describes the most common one.

    Args:
        summary: The run's summary.
        scoring_description: The task's sentences that define its scores.

    Returns:
        The paragraph, as plain text.
    """
    setup = dict(build_setup_rows(summary))
    source = "simulated data" if summary.simulated else f"the data set {summary.data}"
    credit = f" ({summary.credit})" if summary.credit and not summary.simulated else ""
    # Keep only the channel counts: "8 (ch1, ..., ch8), in mV" becomes "8".
    channels = re.sub(r"(\d+) \(.*?\)(, in [^;,]*)?(?=;|,|$| for )", r"\1", setup["channels"])
    # A cross-subject model may also have been trained on subjects that were not tested.
    subjects = pluralise(
        len(summary.subjects), "test subject" if summary.split.name == "subject" else "subject"
    )
    sentences = [
        f"We analysed {source}{credit}, with {subjects}.",
        f"The signal had {channels} channels, sampled at {setup['rate']}."
        if channels.isdecimal()
        else f"The channels ({channels}) were sampled at {setup['rate']}.",
        f"The recordings were segmented into {format_window_lengths(summary)} ms windows "
        f"with a step of {summary.window.step_ms:g} ms.",
        describe_selection(summary) if summary.choices else _describe_common_model(summary, setup),
        _describe_split(summary),
        _FINE_TUNING_SENTENCE
        if summary.task_type.tests_whole_trials and summary.adapt != "none"
        else _ADAPTATION_SENTENCES[summary.adapt],
        scoring_description,
        "Test windows with missing samples were excluded, and scores were "
        + (_POOLING_PHRASE if summary.pools_subjects else "averaged over subjects."),
        f"The analysis used emgtorch {summary.version} with random seed {setup['seed']}.",
    ]
    return " ".join(sentence for sentence in sentences if sentence)
