"""Ridge regression, on the columns or on a Gaussian kernel of them."""

import torch
from torch import Tensor

from emgtorch.functional.inputs import widest
from emgtorch.heads.base import Examples, Head
from emgtorch.heads.registry import register
from emgtorch.options import at_least, positive

_FARTHEST = 5.0  # standard deviations: the logarithm of a silent window would otherwise rule every distance
_PENALTIES = 10.0 ** torch.arange(-3.0, 2.1, 0.5)
_ROWS_AT_ONCE = 4096


def ridge_weights(x: Tensor, y: Tensor, penalty: float) -> Tensor:
    """(columns, outputs) that minimise mean squared error + penalty |w|**2, for centred x and y."""
    wide = widest(x)
    identity = torch.eye(x.shape[1], dtype=wide.dtype, device=x.device)
    return torch.linalg.solve(wide.T @ wide / len(x) + penalty * identity, wide.T @ widest(y) / len(x)).to(
        x.dtype
    )


@register("ridge")
class Ridge(Head):
    """Linear regression. `penalty` is added to the variance of each standardised column."""

    classifies = False
    regresses = True
    weights: Tensor

    def __init__(self, penalty: float = 1e-3) -> None:
        super().__init__()
        at_least(0, penalty=penalty)
        self.penalty = penalty

    def learn(self, examples: Examples) -> None:
        self.keep(weights=ridge_weights(examples.x, examples.y, max(self.penalty, 1e-10)))

    def score(self, x: Tensor) -> Tensor:
        return x @ self.weights


@register("kernel_ridge")
class KernelRidge(Head):
    """Ridge regression on the kernel exp(-gamma |x - y|**2 / columns).

    The estimate is a sum over at most `centres` training windows, evenly spaced (Nyström's method). So
    fitting takes time in proportion to the windows, and an estimate takes a fixed time. With no
    `penalty`, it takes the best on left-out training repetitions.
    """

    classifies = False
    regresses = True
    points: Tensor
    weights: Tensor

    def __init__(self, gamma: float = 0.5, penalty: float | None = None, centres: int = 2000) -> None:
        super().__init__()
        positive(gamma=gamma, penalty=1 if penalty is None else penalty)
        at_least(1, centres=centres)
        self.gamma = gamma
        self.penalty = penalty
        self.centres = centres

    def _kernel(self, x: Tensor) -> Tensor:
        x = x.clamp(-_FARTHEST, _FARTHEST)
        squares = x.square().sum(1, keepdim=True) + self.points.square().sum(1)
        return torch.addmm(squares, x, self.points.T, alpha=-2).mul_(-self.gamma / x.shape[1]).exp_()

    def _moments(self, examples: Examples, basis: Tensor) -> tuple[Tensor, Tensor]:
        """F'F and F'y, where F is the kernel in a basis that makes the penalty a plain sum of squares."""
        gram = widest(basis.new_zeros(len(basis), len(basis)))
        cross = widest(basis.new_zeros(len(basis), self.outputs))
        for x, y in zip(examples.x.split(_ROWS_AT_ONCE), examples.y.split(_ROWS_AT_ONCE), strict=True):
            mapped = self._kernel(x) @ basis
            gram += mapped.T @ mapped
            cross += mapped.T @ y
        return gram, cross

    def learn(self, examples: Examples) -> None:
        x = examples.x
        chosen = torch.linspace(0, len(x) - 1, min(self.centres, len(x)), device=x.device).round().long()
        self.keep(points=x[chosen].clamp(-_FARTHEST, _FARTHEST))
        among = widest(self._kernel(self.points))
        identity = torch.eye(len(among), dtype=among.dtype, device=x.device)
        factor = torch.linalg.cholesky(among + 1e-3 * identity, upper=True)
        basis = torch.linalg.solve_triangular(factor, identity, upper=True).float()

        masks = examples.folds() if self.penalty is None else []
        folds = [self._moments(examples.where(mask), basis) for mask in masks] or [
            self._moments(examples, basis)
        ]
        gram, cross = (torch.stack(moment).sum(0) for moment in zip(*folds, strict=True))

        def solve(gram: Tensor, cross: Tensor, penalty: float) -> Tensor:
            return torch.cholesky_solve(cross, torch.linalg.cholesky(gram + penalty * identity))

        def held_out_error(penalty: float) -> float:
            """The squared error on the left-out folds, less a constant."""
            error = 0.0
            for held_gram, held_cross in folds:
                weights = solve(gram - held_gram, cross - held_cross, penalty)
                error += float((weights * (held_gram @ weights - 2 * held_cross)).sum())
            return error

        penalty = self.penalty or (min(_PENALTIES.tolist(), key=held_out_error) if masks else 1.0)
        self.keep(weights=basis @ solve(gram, cross, penalty).float())

    def score(self, x: Tensor) -> Tensor:
        return self._kernel(x) @ self.weights
