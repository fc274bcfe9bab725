"""A one-vs-one support vector classifier, whose binary machines are solved together as one batch."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from emgtorch.errors import warn
from emgtorch.heads.base import Head
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags
from emgtorch.kernels.backend import BackendName, backend_for, use_backend
from emgtorch.kernels.conventions import SVM_CHECK_EVERY, SVM_MAX_STEPS, SVM_TOLERANCE
from emgtorch.kernels.kernel import Kernel
from emgtorch.options.validation import check_positive

_SVM_DUALS = Kernel("svm_duals")
_GAUSSIAN_MARGINS = Kernel("gaussian_margins")
_MAX_WINDOWS = 15_000  # The kernel matrix of this many windows takes 0.9 GB.
_MIN_CURVATURE = 1e-9
_BISECTION_STEPS = 20
_INITIAL_LOG_STEP = 4  # The first step of the bisection, in the logarithm of the Platt slope.
_MAX_LOGIT = 30  # Logits are clipped to this magnitude before they are exponentiated.
_WINNER_MARGIN = 1e-3  # The class with the most votes scores at least this much above every other.


def _solve_duals(sign: Tensor, index: Tensor, gram: Tensor, c: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the dual problems of a batch of binary SVMs by sequential minimal optimisation.

    The working pair (i, j) is selected with second-order information (Fan et al. 2005). `a` holds the signed
    dual coefficients, and `g` the gradient of the dual objective. Converged machines leave the batch.

    Args:
        sign: The label of each training window, +1 or -1, as (machines, members). Padding is 0.
        index: The row of each of those windows in `gram`, as (machines, members).
        gram: The kernel matrix (windows, windows).
        c: The upper bound of the dual coefficients.

    Returns:
        The coefficients sign * alpha (machines, members), the biases (machines,), and the optimality gaps of
        the machines that were the last to stop.
    """
    low, high = (c * sign).clamp_max(0), (c * sign).clamp_min(0)
    a = torch.zeros_like(sign)
    g = sign.clone()
    diagonal = gram.diagonal()[index]
    result = a.clone()
    bias = a[:, 0].clone()
    machines = torch.arange(len(a), device=a.device)
    for step in range(SVM_MAX_STEPS):
        max_gradient, i = torch.where(a < high, g, -torch.inf).max(1, keepdim=True)
        gain = torch.where(a > low, max_gradient - g, -torch.inf)
        if step % SVM_CHECK_EVERY == 0:
            gap = gain.amax(1)
            result[machines] = a
            bias[machines] = max_gradient[:, 0] - gap / 2
            is_active = gap > SVM_TOLERANCE
            if not is_active.any():
                break
            state = machines, index, low, high, a, g, diagonal, i, gain
            machines, index, low, high, a, g, diagonal, i, gain = (tensor[is_active] for tensor in state)
        row_i = gram[index.gather(1, i), index]
        curvature = (diagonal.gather(1, i) + diagonal - 2 * row_i).clamp_min(_MIN_CURVATURE)
        j = (gain.clamp_min(0).square() / curvature).argmax(1, keepdim=True)
        max_move = torch.minimum((high - a).gather(1, i), (a - low).gather(1, j))
        move = torch.minimum((gain / curvature).gather(1, j).clamp_min(0), max_move)
        a.scatter_add_(1, i, move).scatter_add_(1, j, -move)
        g -= move * (row_i - gram[index.gather(1, j), index])
    return result, bias, gap


def _fit_platt_slopes(margins: Tensor, sign: Tensor) -> Tensor:
    """Fit the slope of Platt scaling for each machine, by bisection on its logarithm.

    The sigmoid has no offset, so that it does not move the decision boundary.

    Args:
        margins: The decision values times the labels, as (machines, members).
        sign: The labels, with 0 as padding, as (machines, members).

    Returns:
        The slopes (machines,).
    """
    count = sign.abs().sum(1, keepdim=True)
    target = (count + 2) / (count + 4)
    log_slope = torch.zeros_like(count)
    for halving in range(_BISECTION_STEPS):
        gradient = ((target - torch.sigmoid(log_slope.exp() * margins)) * margins).sum(1, keepdim=True)
        log_slope += gradient.sign() * _INITIAL_LOG_STEP / 2**halving
    return log_slope[:, 0].exp()


@register("svm")
class SVM(Head):
    r"""A support vector classifier, with one binary machine for each pair of classes.

    Each machine's decision value for the standardised features :math:`x` is

    .. math::
        g(x) = \sum_i \alpha_i y_i K(x_i, x) + b, \qquad 0 \le \alpha_i \le C

    where :math:`x_i` are the support vectors, :math:`y_i = \pm 1` their labels, :math:`\alpha_i` the dual
    coefficients, and :math:`b` the bias. The class that wins the most pairs is predicted. Probabilities come
    from Platt scaling and pairwise coupling. Above 15,000 training windows, each class is subsampled evenly.

    Args:
        kernel: The kernel :math:`K(u, v)`. "linear" is :math:`u^\top v`, "quadratic" is
            :math:`(1 + \gamma\, u^\top v)^2`, and "gaussian" is :math:`\exp(-\gamma \lVert u - v \rVert^2)`.
        c: The cost :math:`C` of margin violations. A smaller value regularises more.
        gamma: The kernel coefficient :math:`\gamma`. The default is 1 / the number of features.

    References:
        Aly, Youssef and Fathy, "Hybrid Brain Computer Interface for Movement Control of Upper Limb
        Prostheses".

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"svm": {"kernel": "quadratic", "c": 10.0}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    code_tags = CodeTags(trainable=("weights", "bias"))
    points: Tensor
    """The support vectors of all machines, as (support vectors, columns)."""
    weights: Tensor
    """The signed dual coefficients times the Platt slopes, as (support vectors, machines)."""
    bias: Tensor
    pairs: Tensor
    """The two class indices of each machine, as (machines, 2). A positive margin favours the first."""

    def __init__(
        self,
        kernel: Literal["linear", "quadratic", "gaussian"] = "gaussian",
        c: float = 1.0,
        gamma: float | None = None,
    ) -> None:
        super().__init__()
        check_positive(c=c)
        if gamma is not None:
            check_positive(gamma=gamma)
        self.kernel = kernel
        self.c = c
        self.gamma = gamma

    def _gram(self, x: Tensor, y: Tensor) -> Tensor:
        """Compute the kernel matrix (len(x), len(y)) between two sets of windows."""
        gamma = self.gamma or 1 / x.shape[1]
        products = x @ y.T
        if self.kernel == "gaussian":
            negative_squares = products.mul_(2).sub_(x.square().sum(1)[:, None]).sub_(y.square().sum(1))
            return negative_squares.mul_(gamma).exp_()
        return products.mul_(gamma).add_(1).square_() if self.kernel == "quadratic" else products

    def learn(self, examples: Examples, context: FitContext) -> None:
        stride = -(-len(examples) // _MAX_WINDOWS)
        y = examples.y.cpu()
        subset = torch.cat([(y == k).nonzero()[::stride, 0] for k in y.unique()])
        x = examples.sample.x[subset]
        y = y[subset]
        pairs = torch.combinations(y.unique())
        members = [((y == a) | (y == b)).nonzero()[:, 0] for a, b in pairs]
        signs = [(y[rows] == a) * 2.0 - 1 for rows, (a, _) in zip(members, pairs, strict=True)]
        index = pad_sequence(members, batch_first=True)
        sign = pad_sequence(signs, batch_first=True)
        gram = self._gram(x, x).cpu()
        # The solver takes thousands of small sequential steps, so on a GPU launch overhead would dominate.
        problem = sign.to(gram.dtype), index, gram, self.c
        backend: BackendName = "torch" if backend_for(x.device) == "torch" and x.is_cpu else "numba"
        with use_backend(backend):
            duals, bias, gaps = _SVM_DUALS(*problem) or _solve_duals(*problem)
        if (gaps > SVM_TOLERANCE).any():
            warn("the SVM did not converge; a smaller c would help")
        weights = duals.new_zeros(len(pairs), len(x)).scatter_add_(1, index, duals)
        slopes = _fit_platt_slopes((weights @ gram + bias[:, None]).gather(1, index) * sign, sign)
        support = weights.any(0)
        self.register_fitted(
            points=x[support], weights=weights[:, support].T * slopes, bias=bias * slopes, pairs=pairs
        )

    def _margins(self, x: Tensor) -> Tensor:
        """Compute each machine's decision value without its bias, as (windows, machines)."""
        # The compiled kernel has no gradient, which the weights need once `as_module` makes them parameters.
        if self.kernel == "gaussian" and not isinstance(self.weights, nn.Parameter) and x.shape[0] == 1:
            margins = _GAUSSIAN_MARGINS(x, self.points, self.weights, self.gamma or 1 / x.shape[1])
            if margins is not None:
                return margins
        return self._gram(x, self.points) @ self.weights

    def score(self, x: Tensor) -> Tensor:
        """Compute log probabilities by pairwise coupling, after Price et al. 1995.

        For class a, 1 / p[a] = 1 + the sum over the other classes b of P(b) / P(a) from their machine. The
        class that wins the most pairs is the SVM's decision, so its score is raised just above the others if
        needed.
        """
        logits = (self._margins(x) + self.bias).clamp(-_MAX_LOGIT, _MAX_LOGIT)
        classes = torch.arange(self.classes, device=x.device)
        # Masks (machines, classes) of each machine's first and second class.
        is_first, is_second = ((indices[:, None] == classes).to(logits.dtype) for indices in self.pairs.T)
        scores = -((-logits).exp() @ is_first + logits.exp() @ is_second + 1).log()
        votes = torch.where(logits > 0, 1.0, 0.0).to(logits.dtype) @ (is_first - is_second) + is_second.sum(0)
        is_winner = votes.argmax(1)[:, None] == classes
        best_other = scores.masked_fill(self.absent | is_winner, -torch.inf).amax(1, keepdim=True)
        return torch.where(is_winner, torch.maximum(scores, best_other + _WINNER_MARGIN), scores)
