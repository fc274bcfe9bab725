"""From estimates to a cursor's velocity."""

from collections.abc import Sequence

import numpy as np

from emgtorch.data.recording import Label
from emgtorch.errors import EmgtorchError
from emgtorch.options import unknown
from emgtorch.tasks.base import SIDES
from emgtorch.tasks.regression.postprocessing import Estimates, TargetRange


class ByTargets:
    """A target for each axis: 0 at its resting value, and 1 at the furthest that training went from it."""

    is_proportional = True

    def __init__(self, ranges: Sequence[TargetRange], chosen: Sequence[str] | None) -> None:
        known = [target.name for target in ranges]
        names = list(chosen or known[:2])
        for name in names:
            if name not in known:
                raise unknown("target", name, known)
        if len(set(names)) != 2:
            raise EmgtorchError(
                f"the cursor needs two different targets, one for each axis; there are {names}"
            )
        self.columns = [known.index(name) for name in names]
        axes = [ranges[column] for column in self.columns]
        self._rest = np.array([axis.rest for axis in axes])
        self._reach = np.array([max(axis.highest - axis.rest, axis.rest - axis.lowest) for axis in axes])
        if not self._reach.all():
            raise EmgtorchError(f"one of {names} never changed in training, and cannot move the cursor")
        self.movements: list[Label] = [f"{word} {name}" for word in ("more", "less") for name in known]
        self.moves = [column + less for column in self.columns for less in (0, len(known))]
        self.legend = {side: str(self.movements[move]) for side, move in zip(SIDES, self.moves, strict=True)}

    def __call__(self, estimates: Estimates) -> list[complex]:
        shares = np.nan_to_num((estimates.values[:, self.columns] - self._rest) / self._reach).clip(-1, 1)
        return [complex(x, y) for x, y in shares.tolist()]
