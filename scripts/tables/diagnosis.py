"""Rebuild the table of the presets on the needle set: python -m scripts.tables.diagnosis DIR

DIR holds the folder needle.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import emgtorch
from emgtorch.evaluation.result import Result
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments

PRESETS = "htd_lda", "argarch_lda", "argarch_mlp", "recommended"
FOLD_ASSIGNMENTS = 10


def count_correct_subjects(result: Result) -> int:
    subjects = result.aggregate("subject")
    return int((subjects.label == subjects.predicted).sum())


def rename_subjects(data: emgtorch.Dataset, seed: int) -> emgtorch.Dataset:
    """Number the subjects at random, which assigns them to other stratified folds."""
    numbers = np.random.default_rng(seed).permutation(len(data.subjects))
    names = dict(zip(data.subjects, map(str, numbers), strict=True))
    return replace(data, trials=[replace(trial, subject=names[trial.subject]) for trial in data])


def needle_table(folder: Path) -> str:
    """Return each preset's accuracy per window, record and person, and the last under other splits."""
    data = emgtorch.load_dataset("needle", root=folder / "needle")
    rows = []
    for name in PRESETS:
        model = emgtorch.Decoder.preset(name)
        result = emgtorch.evaluate(model, data, progress=False)
        reassigned = [
            count_correct_subjects(emgtorch.evaluate(model, rename_subjects(data, seed), progress=False))
            for seed in range(FOLD_ASSIGNMENTS)
        ]
        rows.append(
            [
                f"`{name}`",
                result.estimates["accuracy"],
                result.estimates["trial_accuracy"],
                count_correct_subjects(result),
                f"{np.mean(reassigned):.1f} ({min(reassigned)} to {max(reassigned)})",
                count_correct_subjects(emgtorch.evaluate(model, data, "subject", progress=False)),
            ]
        )
    people = f"people, of {len(data.subjects)}"
    header = ["model", "windows (%)", "records (%)", people, "people, other folds", "people, leaving one out"]
    return markdown_table(header, rows)


if __name__ == "__main__":
    data_folder, _ = parse_table_arguments(__doc__, ["needle"])
    replace_block(RESULTS, "needle", needle_table(data_folder))
