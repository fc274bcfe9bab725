"""Rebuild the table of the presets on an amputee's recording: python -m scripts.tables.amputee DIR

DIR holds the folder leg-amputee, with the file 8mov16chLowerLimb/Experiment 1/TBC/7.mat of BioPatRec's data
repository. Every preset runs with its default settings.
"""

from pathlib import Path

from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import emgtorch
from emgtorch import Dataset, Decoder
from emgtorch.data.sets.matlab_sets import load_variables
from scripts.manual.markdown import RESULTS, format_percent, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.tables.libemg_baseline import libemg_hudgins

BLOCK = "amputee"
# The presets that classify windows of one modality. The others fuse modalities, regress or detect gestures.
PRESETS = [
    "htd_lda",
    "ar5_lda",
    "ar9_lda",
    "argarch_lda",
    "argarch_lm",
    "argarch_mlp",
    "cepstrum_mmld",
    "hjorth_bayesian",
    "hjorth_mlp",
    "select_channels",
    "embedded",
    "adaptive",
    "convnet",
    "end_to_end",
    "tcn",
    "recommended",
]
CONTROLS = "htd_lda", "recommended"
REPETITIONS = 1, 2, 3  # The protocol tests the last. The others show how much one test repetition varies.


def accuracy_on(repetition: int, model: Decoder, data: Dataset) -> float:
    """Return the accuracy on one repetition, after training on the other two."""
    result = emgtorch.evaluate(model, data, {"name": "holdout", "test": [repetition]}, progress=False)
    (subject,) = result.summary.subjects.values()
    return subject.scores["accuracy"]


def load_rests(path: Path) -> Dataset:
    """Load the second half of each rest, labelled with the movement in whose recording it lies.

    Each movement was recorded in one block. A model that classifies the rests can thus recognise the block,
    by its posture or its background activity, without any contraction.
    """
    session = load_variables(path, "recSession")["recSession"]
    fs = float(session["sF"])
    signals = []
    labels = []
    for k, movement in enumerate(session["mov"]):
        for repetition in REPETITIONS:
            end = round(repetition * (session["cT"] + session["rT"]) * fs)
            signals.append(session["tdata"][end - round(session["rT"] / 2 * fs) : end, :, k].T)
            labels.append(str(movement))
    return Dataset.from_arrays(signals, labels, fs)


def score_row(name: str, model: Decoder, data: Dataset) -> list[str]:
    """Return a table row with the accuracy on each repetition, and their mean."""
    accuracies = [accuracy_on(repetition, model, data) for repetition in REPETITIONS]
    row = [name, *map(format_percent, [*accuracies, accuracies])]
    print(*row, flush=True)
    return row


def main() -> None:
    folder, _ = parse_table_arguments(__doc__, [BLOCK])
    data = emgtorch.load_dataset("biopatrec", root=folder / "leg-amputee")
    models = {"libemg": Decoder([libemg_hudgins], LinearDiscriminantAnalysis(), calibrate=False)}
    models |= {f"`{name}`": Decoder.preset(name) for name in PRESETS}
    rows = [score_row(name, model, data) for name, model in models.items()]
    rests = load_rests(folder / "leg-amputee" / "7.mat")
    rows += [score_row(f"`{name}`, on the rests alone", Decoder.preset(name), rests) for name in CONTROLS]
    header = ["model", "repetition 1", "repetition 2", "repetition 3 (the protocol)", "mean"]
    replace_block(RESULTS, BLOCK, markdown_table(header, rows))


if __name__ == "__main__":
    main()
