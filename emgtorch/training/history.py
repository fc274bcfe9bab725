"""The losses of one training pass, and the number of epochs that they call for."""

import math
from itertools import takewhile
from typing import NamedTuple

from emgtorch.errors import EmgtorchError, warn


class History(NamedTuple):
    """The mean losses by epoch, from 0."""

    training: list[float]
    validation: dict[int, float]
    """The trainer's settings may leave some epochs without validation, or all."""

    def best_epochs(self) -> int:
        """How many epochs gave the lowest validation loss. Without validation, it is all of them."""
        if not self.validation:
            return len(self.training)
        finite = {epoch: loss for epoch, loss in self.validation.items() if math.isfinite(loss)}
        advice = "check the loss function, and look for extreme values in the last repetitions or subjects"
        if not finite:
            raise EmgtorchError(
                f"the validation loss is NaN or infinite, so early stopping cannot work; {advice}"
            )
        if failed := self.validation.keys() - finite.keys():
            warn(f"the validation loss was NaN or infinite in epoch {min(failed) + 1}; {advice}")
        return 1 + min(finite, key=finite.__getitem__)

    def curves(self) -> dict[str, list[float]]:
        """The losses to plot: as far as they are finite, and those of validation if every epoch has one."""
        training = list(takewhile(math.isfinite, self.training))
        validation = [self.validation.get(epoch, math.nan) for epoch in range(len(training))]
        is_complete = bool(validation) and all(map(math.isfinite, validation))
        return {"training": training} | ({"validation": validation} if is_complete else {})
