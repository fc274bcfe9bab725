"""Loading a data set by name, with the settings that every set shares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import as_label
from emgtorch.errors import EmgtorchError
from emgtorch.options import check_options, unknown


def load_dataset(
    name: str,
    keep: float = 1.0,
    exclude: Sequence[int | str] | None = None,
    repetitions_used: Sequence[int | str] | None = None,
    **options: Any,
) -> Dataset:
    """Load a set. The other options are those of its file in conf/data.

    Args:
        name: "simulated", "folder", "3dc", "biopatrec", "uci_basic_hand", "ninapro" or "emgdb".
        keep: The share of each contraction to keep, from its middle.
        exclude: Classes to leave out.
        repetitions_used: The only repetitions to load, as when settings are chosen without the test ones.
    """
    from emgtorch.data.sets.base import LOADERS

    if name not in LOADERS:
        raise unknown("data set", name, LOADERS)
    shared = {"keep": keep, "exclude": exclude, "repetitions_used": repetitions_used}
    check_options("data", load_dataset, shared, given=["name", "options"])
    check_options(f"data={name}", LOADERS[name], options)
    if not 0 < keep <= 1:
        raise EmgtorchError(
            f"data.keep is the share of a contraction to keep, above 0 and up to 1, not {keep}"
        )
    dataset = LOADERS[name](**options)
    left_out = [as_label(label) for label in exclude or []]
    if lacking := [label for label in left_out if label not in dataset.labels]:
        raise EmgtorchError(f"data.exclude names {lacking}, but the classes are {dataset.labels}")
    trials = [trial.middle(keep) for trial in dataset.trials if trial.label not in left_out]
    return replace(
        dataset, trials=[t for t in trials if not repetitions_used or t.repetition in repetitions_used]
    )
