"""Classifiers that model each class as a Gaussian (LDA, QDA and MMLD), and the statistics that they share."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from emgtorch.functional.inputs import to_float64
from emgtorch.heads.base import Head, standard_scaling
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples, adjust_shrinkage, iter_chunks
from emgtorch.heads.registry import register
from emgtorch.heads.tags import MAX_COVARIANCE_COLUMNS, CodeTags, FitTags, InputTags
from emgtorch.kernels.kernel import Kernel
from emgtorch.options.validation import check_at_least, check_fraction

# The floor of the shrinkage, by bytes per float. It keeps the covariance of duplicated columns invertible.
_MIN_SHRINKAGE = {4: 1e-4, 8: 1e-9}
_MIN_WITHIN_STD = 1e-4  # The floor of a standardised column's within-class standard deviation.
_MIN_RELATIVE_VARIANCE = 1e-6  # The floor of a class's variance in MMLD, relative to the pooled variance.
_MAX_QDA_COLUMNS = 1024
_SHRINKAGE_GRID = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
_TRIANGLE_PANELS = Kernel("triangle_panels")
_QUADRATIC_DISTANCES = Kernel("quadratic_distances")


def _sum_tensors(terms: Iterable[Tensor]) -> Tensor:
    """Sum one or more tensors without holding them all in memory."""
    return functools.reduce(torch.add, terms)


class Scatter(NamedTuple):
    """Class means and within-class scatter, with each column scaled to unit within-class variance.

    Every statistic is accumulated over chunks of windows, so the data need not fit in memory.
    """

    within_std: Tensor
    """The pooled within-class standard deviation, as (columns,). The other statistics are divided by it."""
    means: Tensor
    """The scaled class means, as (classes, columns)."""
    counts: Tensor
    """The number of windows in each class, as (classes,). An empty class counts as 1."""
    n_windows: int
    chunks: Callable[[], Iterable[tuple[Tensor, Tensor]]]
    """Iterates over the unscaled columns and the class indices, from the start on each call."""

    @classmethod
    def from_tensors(cls, x: Tensor, y: Tensor, n_classes: int) -> "Scatter":
        """Compute the statistics of columns (windows, columns) and class indices (windows,)."""
        return cls.from_chunks(lambda: iter_chunks(x, y), n_classes)

    @classmethod
    def from_chunks(cls, chunks: Callable[[], Iterable[tuple[Tensor, Tensor]]], n_classes: int) -> "Scatter":
        """Compute the statistics in two passes over the (columns, class indices) that `chunks()` yields."""
        counts = torch.tensor(0)
        sums = torch.tensor(0)
        n_windows = 0
        for x, y in chunks():
            x64 = to_float64(x)
            membership = (y[:, None] == torch.arange(n_classes, device=y.device)).to(x64.dtype)
            counts = counts + membership.sum(0)
            sums = sums + membership.T @ x64
            n_windows += len(y)
        counts = counts.clamp_min(1)
        means = sums / counts[:, None]
        squares = _sum_tensors((x - means[y]).square().sum(0) for x, y in chunks())
        within_std = (squares / n_windows).sqrt().clamp_min(_MIN_WITHIN_STD)
        return cls(within_std, means / within_std, counts, n_windows, chunks)

    def residuals(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each chunk's scaled deviations from the class means, with its class indices."""
        return (((x / self.within_std).sub_(self.means[y]), y) for x, y in self.chunks())

    @property
    def pooled_covariance(self) -> Tensor:
        """The pooled within-class covariance of the scaled columns, as (columns, columns)."""
        return _sum_tensors(residuals.T @ residuals for residuals, _ in self.residuals()) / self.n_windows

    def class_scatter_matrices(self) -> Tensor:
        """Sum the outer products of each class's residuals, as (classes, columns, columns)."""
        n_classes, n_columns = self.means.shape
        products = self.means.new_zeros(n_classes, n_columns, n_columns)
        for residuals, y in self.residuals():
            by_class = residuals[y.argsort(stable=True)].split(y.cpu().bincount().tolist())
            for k, class_residuals in enumerate(by_class):
                products[k] += class_residuals.T @ class_residuals
        return products


def whitening_matrix(covariance: Tensor, shrinkage: float) -> Tensor:
    """Compute the whitening matrix of a covariance that is shrunk toward the identity.

    Args:
        covariance: The covariance of x, as (columns, columns).
        shrinkage: The weight of the identity, from 0 to 1.

    Returns:
        The upper triangular W (columns, columns) for which `x @ W` has unit covariance.
    """
    shrinkage = max(shrinkage, _MIN_SHRINKAGE[covariance.itemsize])
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    # Shrinkage makes the matrix positive definite, and checking that would synchronise a GPU.
    shrunk = (1 - shrinkage) * covariance + shrinkage * identity
    factor = torch.linalg.cholesky_ex(shrunk, upper=True, check_errors=covariance.is_cpu).L
    return torch.linalg.solve_triangular(factor, identity, upper=True)


def fit_lda(scatter: Scatter, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Fit linear discriminant analysis, with priors in proportion to the class counts.

    Args:
        scatter: The statistics of the training windows.
        shrinkage: The weight of the covariance's diagonal, from 0 to 1.

    Returns:
        The weights (columns, classes) and the bias (classes,) of the scores `x @ weights + bias`.
    """
    w = whitening_matrix(scatter.pooled_covariance, shrinkage)
    means = scatter.means @ w
    return w @ means.T / scatter.within_std[:, None], scatter.counts.log() - means.square().sum(1) / 2


def held_out_accuracy(examples: InMemoryExamples, n_classes: int, shrinkage: float) -> float:
    """Return LDA's cross-validated accuracy from 0 to 1, or 0 if no repetition can be held out."""
    is_correct = []
    for fold in examples.folds():
        scatter = Scatter.from_tensors(examples.x[~fold], examples.y[~fold], n_classes)
        weights, bias = fit_lda(scatter, shrinkage)
        is_scored = examples.exclude_copies(fold)
        scores = torch.addmm(bias, to_float64(examples.x[is_scored]), weights)
        is_correct.append(scores.argmax(1) == examples.y[is_scored])
    return float(torch.cat(is_correct).float().mean()) if is_correct else 0.0


@register("lda")
class LDA(Head):
    r"""Linear discriminant analysis with a shrunk covariance.

    The score of class :math:`k` for a vector :math:`x` of standardised features is

    .. math::
        g_k(x) = x^\top S^{-1} m_k - \tfrac12 m_k^\top S^{-1} m_k + \log n_k,
        \qquad S = (1 - \lambda)\, \Sigma + \lambda \operatorname{diag}(\Sigma)

    where :math:`m_k` is the class's mean, :math:`n_k` its number of training windows, and :math:`\Sigma` the
    pooled within-class covariance. The fitted `weights` are (columns, classes), and `bias` is (classes,).

    Args:
        shrinkage: The weight :math:`\lambda` of the diagonal, from 0 to 1. "validate" chooses it by
            cross-validation over the training repetitions.
        repetitions: The number of repetitions per class that a numeric `shrinkage` is meant for. With more
            repetitions, the shrinkage is reduced. None keeps it fixed.

    References:
        Rasool, Bouaynaya, Iqbal and White, "Surface Myoelectric Signal Classification Using the AR-GARCH
        Model".

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"lda": {"shrinkage": 0.1}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    input_tags = InputTags(max_columns=MAX_COVARIANCE_COLUMNS)
    fit_tags = FitTags(out_of_core=True, calibration_folds=4)
    code_tags = CodeTags(trainable=("weights", "bias"))
    weights: Tensor
    bias: Tensor

    def __init__(self, shrinkage: float | Literal["validate"] = 1e-3, repetitions: int | None = None) -> None:
        super().__init__()
        if shrinkage != "validate":
            check_fraction(shrinkage=shrinkage)
        if repetitions is not None:
            check_at_least(1, repetitions=repetitions)
        self.shrinkage = shrinkage
        self.repetitions = repetitions

    def learn(self, examples: Examples, context: FitContext) -> None:
        shrinkage = self.shrinkage
        if shrinkage == "validate":
            shrinkage = max(
                _SHRINKAGE_GRID, key=lambda s: held_out_accuracy(examples.sample, self.classes, s)
            )
        else:
            shrinkage = adjust_shrinkage(examples, shrinkage, self.repetitions)
        weights, bias = fit_lda(Scatter.from_chunks(examples.chunks, self.classes), shrinkage)
        self.register_fitted(weights=weights, bias=bias)

    def score(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weights)


@register("qda")
class QDA(Head):
    r"""Regularised quadratic discriminant analysis.

    The score of class :math:`k` for a vector :math:`x` of standardised features is

    .. math::
        g_k(x) = -\tfrac12 (x - m_k)^\top S_k^{-1} (x - m_k) - \tfrac12 \log |S_k| + \log n_k

    .. math::
        S_k = (1 - \lambda) \big((1 - \rho) \Sigma_k + \rho \Sigma\big) + \lambda \operatorname{diag}(\Sigma)

    where :math:`m_k`, :math:`\Sigma_k` and :math:`n_k` are the class's mean, covariance and number of
    training windows, and :math:`\Sigma` is the pooled within-class covariance. The regularisation allows
    fitting with fewer windows than features. Above 1,024 features, QDA works on at most 1,024 principal
    components.

    Args:
        shrinkage: The weight :math:`\lambda` of the pooled diagonal, from 0 to 1.
        pooling: The weight :math:`\rho` of the pooled covariance, from 0 to 1. At 1, the classifier is LDA.
        repetitions: The number of repetitions per class that `shrinkage` is meant for. With more repetitions,
            the shrinkage is reduced. None keeps it fixed.

    References:
        Aly, Youssef and Fathy, "Hybrid Brain Computer Interface for Movement Control of Upper Limb
        Prostheses".

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"qda": {"pooling": 0.2}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    fit_tags = FitTags(out_of_core=True, calibration_folds=4)
    code_tags = CodeTags(trainable=("weights", "offsets", "bias"))
    weights: Tensor
    """The stacked lower triangular whitening matrices of the classes, as (classes * columns, columns)."""
    basis: Tensor
    """The principal components (columns, components). It exists only if there are too many columns."""
    offsets: Tensor
    """Minus the whitened class means, as (classes * columns,)."""
    bias: Tensor

    def __init__(self, shrinkage: float = 0.1, pooling: float = 0.5, repetitions: int | None = None) -> None:
        super().__init__()
        check_fraction(shrinkage=shrinkage, pooling=pooling)
        if repetitions is not None:
            check_at_least(1, repetitions=repetitions)
        self.shrinkage = shrinkage
        self.pooling = pooling
        self.repetitions = repetitions
        # The weights and offsets in the memory layout of the single-window kernel, packed on first use.
        self._panels: Tensor | None = None

    def learn(self, examples: Examples, context: FitContext) -> None:
        x = examples.sample.x
        if x.shape[1] > _MAX_QDA_COLUMNS:
            n_components = min(_MAX_QDA_COLUMNS, len(x) // 2)
            self.register_fitted(basis=torch.linalg.svd(x, full_matrices=False).Vh[:n_components].T)
            examples = examples.map(lambda x: x @ self.basis)
        scatter = Scatter.from_chunks(examples.chunks, self.classes)
        shrinkage = adjust_shrinkage(examples, self.shrinkage, self.repetitions)
        # Each class's scatter matrix is replaced in place by its whitening matrix.
        w = scatter.class_scatter_matrices()  # (classes, columns, columns)
        pooled = w.sum(0) / scatter.n_windows
        for k, count in enumerate(scatter.counts):
            w[k] = whitening_matrix(torch.lerp(w[k] / count, pooled, self.pooling), shrinkage)
        bias = scatter.counts.log() + w.diagonal(dim1=1, dim2=2).log().sum(1)
        weights = (w / scatter.within_std[:, None]).mT.flatten(0, 1)
        self.register_fitted(weights=weights, offsets=-(scatter.means[:, None] @ w).flatten(), bias=bias)
        self._panels = None

    def _distances(self, x: Tensor) -> Tensor:
        """Compute the squared Mahalanobis distance to each class mean, as (windows, classes)."""
        # The kernel needs triangular weights, which training them through `as_module` does not preserve.
        if not isinstance(self.weights, nn.Parameter) and x.shape[0] == 1:
            if self._panels is None:
                triangles = self.weights.unflatten(0, (self.classes, -1))
                self._panels = _TRIANGLE_PANELS(triangles, self.offsets)
            distances = _QUADRATIC_DISTANCES(x, self._panels)
            if distances is not None:
                return distances
        whitened = torch.addmm(self.offsets, x, self.weights.T).unflatten(1, (self.classes, -1))
        return whitened.square().sum(-1)

    def score(self, x: Tensor) -> Tensor:
        return self.bias - self._distances(x @ self.basis if x.shape[1] > _MAX_QDA_COLUMNS else x) / 2


def _fit_diagonal_gaussians(x: Tensor, y: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    """Compute each class's means and variances, both (classes, columns)."""
    scatter = Scatter.from_tensors(x, y, n_classes)
    squares = _sum_tensors(
        one_hot(y, n_classes).to(residuals).T @ residuals.square() for residuals, y in scatter.residuals()
    )
    variances = (squares / scatter.counts[:, None]).clamp_min(_MIN_RELATIVE_VARIANCE)
    return scatter.means * scatter.within_std, variances * scatter.within_std.square()


@register("mmld")
class MMLD(Head):
    r"""The modified maximum likelihood distance classifier: Gaussian naive Bayes with equal priors.

    .. math::
        D_k(x) = \sum_j \Big( \frac{(x_j - m_{kj})^2}{v_{kj}} + \log v_{kj} \Big)

    Here :math:`m_{kj}` and :math:`v_{kj}` are the mean and the variance of the standardised feature
    :math:`x_j` in class :math:`k`. The class's score is :math:`-D_k(x) / 2`. This head has no options.

    References:
        Lin et al., "Improved EMG Pattern Recognition Using the Distribution Plot of Cepstrum".

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], "mmld").fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    fit_tags = FitTags(calibration_folds=4)
    code_tags = CodeTags(trainable=("means",))
    means: Tensor
    variances: Tensor

    def __init__(self) -> None:
        super().__init__()

    def learn(self, examples: Examples, context: FitContext) -> None:
        means, variances = _fit_diagonal_gaussians(examples.sample.x, examples.y, self.classes)
        self.register_fitted(means=means, variances=variances)

    def score(self, x: Tensor) -> Tensor:
        return -((x[:, None] - self.means).square() / self.variances + self.variances.log()).sum(-1) / 2


def class_overlap(x: Tensor, y: Tensor, n_classes: int) -> Tensor:
    """Compute the Bhattacharyya coefficient of each pair of classes, modelled as diagonal Gaussians.

    Args:
        x: Features (windows, columns).
        y: Class indices (windows,).
        n_classes: The number of classes.

    Returns:
        Coefficients (classes, classes) on the CPU, from 0 (no overlap) to 1 (identical).
    """
    centre, gain = standard_scaling(x)
    m, v = _fit_diagonal_gaussians((x - centre) * gain, y, n_classes)
    mean_v = (v[:, None] + v) / 2
    mean_term = (m[:, None] - m).square() / (8 * mean_v)
    variance_term = (mean_v.log() - (v.log()[:, None] + v.log()) / 2) / 2
    distance = mean_term + variance_term  # (classes, classes, columns)
    return (-distance.cpu().double().sum(-1)).exp()
