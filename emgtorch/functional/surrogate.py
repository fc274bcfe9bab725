"""Gradients for counts and ranks: exact going forward, smooth going backward."""

from collections.abc import Callable

import torch
from torch import Tensor

from emgtorch.functional.inputs import safe_ratio
from emgtorch.kernels.autograd import needs_gradient
from emgtorch.kernels.conventions import STEP_WIDTH


def straight_through(exact: Tensor, smooth: Tensor) -> Tensor:
    """The value of `exact` with the gradient of `smooth`."""
    return exact.detach() + (smooth - smooth.detach())


def with_surrogate(exact: Tensor, x: Tensor, smooth: Callable[[], Tensor]) -> Tensor:
    """`exact`, with the gradient of `smooth()` if x needs one. Otherwise `smooth` never runs."""
    return straight_through(exact, smooth()) if needs_gradient(x) else exact


def soft_step(value: Tensor, scale: Tensor) -> Tensor:
    """A smooth `value > 0`."""
    return torch.sigmoid(safe_ratio(value, STEP_WIDTH * scale))
