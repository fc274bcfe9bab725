"""The adaptive head: LDA that re-estimates the electrode placement and the class means in a new session."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from emgtorch.functional.inputs import is_known_finite
from emgtorch.heads.adaptive import offline, training
from emgtorch.heads.adaptive.class_model import ClassModel
from emgtorch.heads.adaptive.placements import Placements
from emgtorch.heads.adaptive.tracker import Tracker
from emgtorch.heads.base import Adaptation, Head, Objective, Scorer
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, adjust_shrinkage
from emgtorch.heads.registry import register, unfitted_copy
from emgtorch.heads.tags import MAX_COVARIANCE_COLUMNS, CodeTags, FitTags, InputTags
from emgtorch.options.validation import check_at_least, check_fraction

_BATCH_SIZE = 256
# These codes replace a dead channel's index, for a non-finite window and for a window without faults.
_UNUSABLE = -2
_CLEAN = -1
_STORED_NAMES = "means", "basis", "shift", "variance", "log_prior"
"""The buffer names of the fields of `Gaussians` in saved models, in order. "shift" holds `drift`."""


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


@register("adaptive")
class Adaptive(Head):
    r"""LDA that adapts to electrode shift, re-donning and new users, with or without labels.

    Training aligns the electrode placements of the subjects, and estimates how far the class means vary
    between them. The score of class :math:`k` for the standardised features :math:`x` is

    .. math::
        g_k(x) = (P x)^\top S^{-1} m_k - \tfrac12 m_k^\top S^{-1} m_k, \qquad m_k = \bar m_k + b + d_k

    where :math:`S` is the covariance that all classes share, and :math:`\bar m_k` is the trained class mean.
    The priors are equal. Adaptation estimates the channel order :math:`P` that undoes a rotation or shift of
    the electrodes, an offset :math:`b` of all classes, and an offset :math:`d_k` of each class. Before
    adaptation, :math:`P` is the identity and the offsets are 0.

    `Decoder.adapt` estimates these from a short recording, and `adapt=True` tracks them during `predict` or
    `stream`. Adaptation runs on the CPU. With a single modality, the head also tolerates one faulty channel.

    Args:
        shrinkage: The weight, from 0 to 1, with which the covariance is shrunk toward its diagonal.
        repetitions: The number of repetitions per class that `shrinkage` is meant for. With more repetitions,
            the shrinkage is reduced. None keeps it fixed.

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> gains = 1 + 4 * torch.eye(8)[[0, 1, 4], :, None]  # Each movement activates one of 8 channels.
        >>> labels = ["close", "flex", "open"]
        >>> decoder = emgtorch.Decoder(["mav"], "adaptive", layout="ring")
        >>> decoder = decoder.fit(list(gains * torch.randn(3, 8, 3000)), labels, fs=1000.0)
        >>> rotated = list(gains.roll(1, dims=1) * torch.randn(3, 8, 3000))
        >>> decoder.adapt(rotated, labels).adaptation.turn_degrees
        45.0
    """

    input_tags = InputTags(max_columns=MAX_COVARIANCE_COLUMNS)
    fit_tags = FitTags(calibration_folds=4, adaptive=True)
    code_tags = CodeTags(trainable=("weights", "bias"))
    means: Tensor
    """The class means of the trained classes, as (classes, columns)."""
    basis: Tensor
    """The projection of `Gaussians`, as (columns, axes)."""
    gain_response: Tensor
    """The change of the standardised columns per unit of each channel's log gain, as (channels, columns)."""
    weights: Tensor
    """With `bias`, the linear form (columns, classes) that scores clean windows without adaptation."""
    bias: Tensor

    def __init__(self, shrinkage: float = 0.25, repetitions: int | None = None) -> None:
        super().__init__()
        check_fraction(shrinkage=shrinkage)
        if repetitions is not None:
            check_at_least(1, repetitions=repetitions)
        self.shrinkage = shrinkage
        self.repetitions = repetitions

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.placements = Placements(blocks)
        # The dead channels of a high-density array are interpolated before they reach the head.
        can_spare = len(blocks) == 1 and self.placements.channels > 1 and not blocks[0].is_filled
        self.input_tags = replace(self.input_tags, spare_channels=int(can_spare))
        self._models: dict[int | None, ClassModel] = {}

    def set_default_placement(self, sources: Tensor) -> None:
        """Set the default placement, given the channel that is now at each training channel's position."""
        self.register_fitted(sources=sources)
        self.placements = Placements(self.blocks, sources.tolist())

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        super().restore(tensors)
        if "sources" in tensors:
            self.set_default_placement(tensors["sources"])

    def column_orders(self) -> np.ndarray:
        return self.placements.orders

    def compute_scaling(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """Compute one centre and gain for each group of columns that a shift can exchange."""
        centre, gain = super().compute_scaling(examples)
        orders = self.placements.orders
        links = coo_array((np.ones(orders.size), (np.tile(orders[0], len(orders)), orders.ravel())))
        group = torch.from_numpy(connected_components(links, directed=False)[1]).long()
        sizes = group.bincount()

        def group_mean(values: Tensor) -> Tensor:
            values = values.cpu()
            return (values.new_zeros(len(sizes)).index_add(0, group, values) / sizes)[group].to(centre.device)

        std = group_mean(torch.where(gain > 0, 1 / gain, 0))
        return group_mean(centre), torch.where(std > 0, 1 / std, 0)

    def store_gaussians(self, gaussians: training.Gaussians, gain_response: np.ndarray) -> None:
        """Store the Gaussian classes, and the linear weights that score them at the default placement."""
        means = gaussians.means @ gaussians.basis
        weights = np.zeros((len(gaussians.basis), self.classes))
        bias = np.zeros(self.classes)
        present = ~self.absent.cpu().numpy()
        in_training_order = np.zeros_like(weights)
        in_training_order[:, present] = gaussians.basis @ (means / gaussians.variance).T
        np.add.at(weights, self.placements.orders[0], in_training_order)
        bias[present] = -(means**2 / gaussians.variance).sum(1) / 2
        arrays = dict(zip(_STORED_NAMES, gaussians, strict=True))
        arrays |= {"gain_response": gain_response, "weights": weights, "bias": bias}
        self.register_fitted(
            **{name: torch.from_numpy(array).float().to(self.absent.device) for name, array in arrays.items()}
        )
        self._models = {}

    def _to_trained_indices(self, y: Tensor) -> np.ndarray:
        """Convert indices among all classes to indices among the classes that had training windows."""
        return ((~self.absent).cumsum(0) - 1)[y].cpu().numpy()

    def learn(self, examples: Examples, context: FitContext) -> None:
        response = np.zeros((self.placements.channels, examples.sample.x.shape[1]))
        if measure := self.blocks[0].gain_response:
            response[:, : self.blocks[0].size] = _to_numpy(measure())
        response *= _to_numpy(self.gain)
        y = self._to_trained_indices(examples.y)
        subjects = np.zeros(len(y)) if examples.subjects is None else examples.subjects.cpu().numpy()
        x = examples.sample.x.cpu().numpy()
        shrinkage = adjust_shrinkage(examples, self.shrinkage, self.repetitions)
        n_classes = int(y.max()) + 1
        gaussians = training.fit_gaussians(x, y, subjects, n_classes, self.placements, response, shrinkage)
        self.store_gaussians(gaussians, response)

    def score(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weights)

    def class_model(self, dead: int | None) -> ClassModel:
        """Return the cached `ClassModel` that ignores the channel `dead`, or uses all channels for None."""
        # If the channels are mixed, one electrode contributes little to each of them.
        dead = None if self.blocks[0].is_mixed else dead
        if dead not in self._models:
            gaussians = training.Gaussians(*(_to_numpy(getattr(self, name)) for name in _STORED_NAMES))
            self._models[dead] = ClassModel(
                gaussians, self.placements, _to_numpy(self.gain_response), self.blocks[0].step_s, dead
            )
        return self._models[dead]

    def to_full_indices(self, adaptation: Adaptation) -> Adaptation:
        """Convert a summary's class indices to those among all classes, and drop gains of mixed channels."""
        adaptation = replace(adaptation, gains=[]) if self.blocks[0].is_mixed else adaptation
        return adaptation.naming((~self.absent).nonzero()[:, 0].tolist())

    def start(self, adapt: bool = False) -> Scorer:
        return _AdaptiveScorer(self, adapt)

    def adapted(self, x: Tensor, y: Tensor | None, dead: int | None = None) -> tuple[Head, Adaptation]:
        model = self.class_model(dead)
        windows = _to_numpy(self.standardise(x))
        if y is None:
            fit = offline.fit_unlabelled(model, windows)
            if reason := offline.rejection_reason(model, fit, windows):
                observed = np.flatnonzero(offline.present_classes(model, fit)).tolist()
                return self, self.to_full_indices(Adaptation(False, reason, classes=observed))
        else:
            is_trained = ~self.absent[y]
            if not is_trained.any():
                return self, Adaptation(False, "the model was not trained on any of these classes")
            windows = windows[is_trained.cpu().numpy()]
            classes = self._to_trained_indices(y[is_trained])
            fit = offline.fit_labelled(model, windows, classes)
        note = f"adapted {'without' if y is None else 'with'} labels"
        is_present = offline.present_classes(model, fit)
        summary = model.summarise(fit.counts, fit.sums, fit.shift, fit.fraction, is_present, note)
        adaptation = self.to_full_indices(summary)

        # The session's posterior becomes the prior of the new head.
        basis = model.gaussians.basis
        means = np.linalg.solve(basis.T, fit.posterior.means.T).T
        drift = np.minimum(model.gaussians.drift, fit.posterior.variance - 1 + training.DRIFT)
        variance = np.minimum(model.gaussians.variance, fit.posterior.variance)
        gaussians = training.Gaussians(means, basis, drift, variance, self.placements.log_prior([0]))
        if y is not None and dead is None and model.observed_classes(fit.counts).all():
            aligned = windows[:, self.placements.orders[fit.shift]]
            gaussians = training.blend_session_covariance(gaussians, aligned, classes, self.shrinkage)
        adapted = unfitted_copy(self)
        assert isinstance(adapted, Adaptive)
        adapted.register_fitted(centre=self.centre, gain=self.gain, absent=self.absent)
        # The session's placement becomes shift 0 of the new head.
        adapted.set_default_placement(
            torch.from_numpy(self.placements.sensors[fit.shift]).to(self.absent.device)
        )
        adapted.store_gaussians(gaussians, model.gain_response)
        return adapted.eval(), adaptation


class _AdaptiveScorer(Scorer):
    """A scorer that ignores a faulty channel and, with `adapt`, tracks the session."""

    head: Adaptive

    def __init__(self, head: Adaptive, adapt: bool) -> None:
        super().__init__(head)
        self.has_state = adapt
        self._tracker = Tracker(head.class_model(None)) if adapt else None
        self._last_rows: Tensor | None = None
        self._last_residuals = np.empty(0)

    @property
    def adaptation(self) -> Adaptation | None:
        return self.head.to_full_indices(self._tracker.adaptation) if self._tracker else None

    def _scores(self, x: np.ndarray, dead: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (windows, classes), and residuals (windows, axes) from the predicted classes."""
        model = self.head.class_model(dead)
        if self._tracker:
            batches = [
                self._tracker.update(model, x[k : k + _BATCH_SIZE]) for k in range(0, len(x), _BATCH_SIZE)
            ]
            batch_scores, batch_residuals = zip(*batches, strict=True)
            return np.concatenate(batch_scores), np.concatenate(batch_residuals)
        z = model.project(x, [0])[:, 0]
        scores = model.scores(z, model.means[0], model.gaussians.variance, 0)
        return scores, model.remove_dead_channel(z - model.means[0][scores.argmax(1)], 0)

    def _score_on_cpu(self, x: Tensor, faulty: np.ndarray | None) -> Tensor:
        """Score windows with the NumPy class model, in runs that have the same dead channel."""
        windows = _to_numpy(self.head.standardise(x))
        dead = (
            np.full(len(x), _CLEAN) if faulty is None else np.where(faulty.any(1), faulty.argmax(1), _CLEAN)
        )
        dead[~np.isfinite(windows).all(1)] = _UNUSABLE
        scores = np.full((len(x), self.head.classes), -np.inf, np.float32)
        self._last_rows = None
        self._last_residuals = np.zeros_like(windows)
        present = ~self.head.absent.cpu().numpy()
        start = 0
        for channel, run in groupby(dead.tolist()):
            rows = slice(start, start + len(list(run)))
            start = rows.stop
            if channel == _UNUSABLE:
                scores[rows] = np.nan
            else:
                run_scores, self._last_residuals[rows] = self._scores(
                    windows[rows], None if channel == _CLEAN else channel
                )
                scores[rows, present] = run_scores - run_scores.max(1, keepdims=True)
        return torch.from_numpy(scores).to(x.device)

    def __call__(self, x: Tensor, faulty: np.ndarray | None = None) -> Tensor:
        if faulty is None and self._tracker is None and is_known_finite(x):
            self._last_rows = x
            return self.head.forward(x)
        return self._score_on_cpu(x, faulty)

    def residuals(self) -> Tensor:
        if self._last_rows is not None:
            self._score_on_cpu(self._last_rows, None)
        return torch.from_numpy(self._last_residuals @ self.head.class_model(None).inverse_basis).float()
