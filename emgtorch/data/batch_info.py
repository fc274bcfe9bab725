"""The `info` of a batch: the subject, session and trial that each window comes from."""

from collections.abc import Hashable, Iterable, Sequence

import torch
from torch import Tensor

from emgtorch.data.trial import Trial


def _number_in_order(values: Iterable[Hashable]) -> Tensor:
    """Replace each value by its index among the distinct values, in order of first appearance."""
    indices: dict[Hashable, int] = {}
    return torch.tensor([indices.setdefault(value, len(indices)) for value in values], dtype=torch.int64)


def trial_info(trials: Sequence[Trial]) -> dict[str, Tensor]:
    """Number the subjects, the sessions and the trials from 0, in order of first appearance.

    Sessions are numbered by name, so the session "day 2" has the same index for every subject.

    Args:
        trials: The trials to describe.

    Returns:
        An int64 tensor (trials,) for each of "subject", "session" and "trial".
    """
    return {
        "subject": _number_in_order(trial.subject for trial in trials),
        "session": _number_in_order(trial.session for trial in trials),
        "trial": torch.arange(len(trials)),
    }
