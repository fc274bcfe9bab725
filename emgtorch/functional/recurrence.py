"""The linear recurrence y[t] = u[t] + sum(beta[j] y[t-1-j]) of the GARCH variance, with all derivatives.

Time is the first axis here, so that each time step is one contiguous row.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.kernels.autograd import is_transformed

_NEGLIGIBLE = 1e-20  # Smaller powers of beta are zeroed, as they would produce slow denormal numbers.


def _scan(y: Tensor, beta: Tensor, reverse: bool) -> None:
    """Solve a first-order recurrence in place, by a Brent-Kung scan of 2 log2(time) operations."""
    length = len(y)
    powers = [beta]
    while 2 ** len(powers) < length:
        square = powers[-1].square()
        powers.append(square * (square > _NEGLIGIBLE))
    up_sweep = [(2**level, 2, power) for level, power in enumerate(powers)]
    for stride, first, power in up_sweep + [(stride, 3, power) for stride, _, power in reversed(up_sweep)]:
        targets = range(first * stride - 1, length, 2 * stride)
        if targets:
            low, high = (length - 1 - targets[-1], length - targets[0]) if reverse else (targets[0], length)
            offset = stride if reverse else -stride
            y[low : high : 2 * stride].addcmul_(y[low + offset : high + offset : 2 * stride], power)


def _loop(y: Tensor, beta: Tensor, reverse: bool) -> None:
    """Solve a recurrence of any order in place, one time step at a time."""
    rows = y.unbind()[:: -1 if reverse else 1]
    weights = beta.unbind()
    for t in range(1, len(rows)):
        for j, weight in enumerate(weights[:t]):
            rows[t].addcmul_(rows[t - 1 - j], weight)


def _scan_out_of_place(u: Tensor, beta: Tensor) -> Tensor:
    """Solve a recurrence of any order in log2(time) steps, by a Hillis-Steele scan of its state."""
    # The state s[t] holds the latest outputs, and follows s[t] = A s[t-1] + (u[t], 0, ...).
    order, n_rows = beta.shape
    delays = torch.eye(order - 1, order, dtype=beta.dtype, device=beta.device)
    power = torch.cat([beta.T[:, None], delays.expand(n_rows, -1, -1)], 1)  # A**stride, (rows, order, order)
    state = pad(u.T[:, None], (0, 0, 0, order - 1))  # (rows, order, time)
    for level in range((len(u) - 1).bit_length()):
        stride = 2**level
        state = state + pad(power @ state[..., :-stride], (stride, 0))
        power = power @ power
    return state[:, 0].T


class _Recurrence(torch.autograd.Function):
    """The recurrence as an autograd function. Its backward pass is the same recurrence in reverse time."""

    @staticmethod
    def forward(u: Tensor, beta: Tensor, reverse: bool) -> Tensor:
        y = u.clone(memory_format=torch.contiguous_format)
        if len(beta) == 1:
            _scan(y, beta[0].contiguous(), reverse)
        else:
            _loop(y, beta.contiguous(), reverse)
        return y

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1], output)
        ctx.reverse = inputs[2]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        beta, y = ctx.saved_tensors
        d_u = recurrence(gradients[0], beta, not ctx.reverse)
        late, early = (y, d_u) if ctx.reverse else (d_u, y)
        d_beta = [(late[j:] * early[:-j]).sum(0) for j in range(1, len(beta) + 1)]
        return d_u, torch.stack(d_beta), None


def recurrence(u: Tensor, beta: Tensor, reverse: bool = False) -> Tensor:
    """Solve the recurrence from zero initial conditions.

    Args:
        u: The input (time, rows).
        beta: The feedback weights (lags, rows), with lag 1 first.
        reverse: Whether time runs backward, so that y[t] depends on the later samples.

    Returns:
        The output y (time, rows).
    """
    if len(beta) == 0:
        return u
    # `torch.func` gets plain operations. With a `jvp` rule for `_Recurrence`, torch would silently drop terms
    # from nested forward-mode derivatives, such as jacfwd(jacfwd(f)).
    if is_transformed(u) or is_transformed(beta):
        return _scan_out_of_place(u.flip(0), beta).flip(0) if reverse else _scan_out_of_place(u, beta)
    return _Recurrence.apply(u, beta, reverse)
