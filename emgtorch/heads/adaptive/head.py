"""The adaptive head: LDA whose placement and class means can be found again."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from emgtorch.heads.adaptive import recordings, training
from emgtorch.heads.adaptive.class_model import ClassModel
from emgtorch.heads.adaptive.placements import Placements
from emgtorch.heads.adaptive.tracker import Tracker
from emgtorch.heads.base import (
    MOST_PAIRED_COLUMNS,
    Adaptation,
    ColumnBlock,
    Examples,
    Head,
    Objective,
    Scorer,
)
from emgtorch.heads.registry import register, unfitted_copy
from emgtorch.options import fraction

_BATCH = 256
_UNUSABLE = -2
_SOUND = -1
_STORED_NAMES = "means", "basis", "shift", "variance", "log_prior"
"""What model files call the fields of `Gaussians`."""


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


@register("adaptive")
class Adaptive(Head):
    """It aligns the people that it is trained on, and learns how far class means move between them.

    `shrinkage` pulls the covariance toward its diagonal. It adapts on the CPU.
    """

    adapts = True
    calibration_folds = 4
    most_columns = MOST_PAIRED_COLUMNS
    trainable = "weights", "bias"
    means: Tensor
    basis: Tensor
    gain_response: Tensor
    weights: Tensor
    bias: Tensor

    def __init__(self, shrinkage: float = 0.25) -> None:
        super().__init__()
        fraction(shrinkage=shrinkage)
        self.shrinkage = shrinkage

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.placements = Placements(blocks)
        self.spare_channels = int(len(blocks) == 1 and self.placements.channels > 1)
        self._models: dict[int | None, ClassModel] = {}

    def scaling(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Columns that a turn exchanges share their scale."""
        centre, gain = super().scaling(x)
        orders = torch.from_numpy(self.placements.orders).to(x.device)
        spread = torch.where(gain > 0, 1 / gain, 0)[orders].mean(0)
        return centre[orders].mean(0), torch.where(spread > 0, 1 / spread, 0)

    def keep_gaussians(self, gaussians: training.Gaussians, gain_response: np.ndarray) -> None:
        means = gaussians.means @ gaussians.basis
        weights = np.zeros((len(gaussians.basis), self.classes))
        bias = np.zeros(self.classes)
        present = ~self.absent.cpu().numpy()
        weights[:, present] = gaussians.basis @ (means / gaussians.variance).T
        bias[present] = -(means**2 / gaussians.variance).sum(1) / 2
        arrays = dict(zip(_STORED_NAMES, gaussians, strict=True))
        arrays |= {"gain_response": gain_response, "weights": weights, "bias": bias}
        self.keep(
            **{name: torch.from_numpy(array).float().to(self.absent.device) for name, array in arrays.items()}
        )
        self._models = {}

    def _among_present(self, y: Tensor) -> np.ndarray:
        return ((~self.absent).cumsum(0) - 1)[y].cpu().numpy()

    def learn(self, examples: Examples) -> None:
        response = np.zeros((self.placements.channels, examples.x.shape[1]))
        if measure := self.blocks[0].gain_response:
            response[:, : self.blocks[0].size] = _array(measure())
        response *= _array(self.gain)
        y = self._among_present(examples.y)
        subjects = np.zeros(len(y)) if examples.subjects is None else examples.subjects.cpu().numpy()
        x = examples.x.cpu().numpy()
        self.keep_gaussians(
            training.learn(x, y, subjects, int(y.max()) + 1, self.placements, response, self.shrinkage),
            response,
        )

    def score(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weights)

    def class_model(self, dead: int | None) -> ClassModel:
        """The model as seen without one channel, or with all."""
        dead = None if self.blocks[0].is_mixed else dead  # one channel is then a small part of each
        if dead not in self._models:
            gaussians = training.Gaussians(*(_array(getattr(self, name)) for name in _STORED_NAMES))
            self._models[dead] = ClassModel(
                gaussians, self.placements, _array(self.gain_response), self.blocks[0].step_s, dead
            )
        return self._models[dead]

    def with_all_classes(self, found: Adaptation) -> Adaptation:
        """With indices among all classes, not only the trained ones; and no gains for mixes of channels."""
        found = replace(found, gains=[]) if self.blocks[0].is_mixed else found
        return found.naming((~self.absent).nonzero()[:, 0].tolist())

    def start(self, adapt: bool = False) -> Scorer:
        return _AdaptiveScorer(self, adapt)

    def adapted(self, x: Tensor, y: Tensor | None, dead: int | None = None) -> tuple[Head, Adaptation]:
        model, windows = self.class_model(dead), _array(self.standardised(x))
        if y is None:
            fit = recordings.without_labels(model, windows)
            if doubt := recordings.reason_to_decline(model, fit):
                seen = np.flatnonzero(model.seen(fit.counts)).tolist()
                return self, self.with_all_classes(Adaptation(False, doubt, classes=seen))
        else:
            known = ~self.absent[y]
            if not known.any():
                return self, Adaptation(False, "it was never trained on these classes")
            fit = recordings.with_labels(model, windows[known.cpu().numpy()], self._among_present(y[known]))
        note = f"it adapted {'without' if y is None else 'with'} labels"
        found = self.with_all_classes(model.found(fit.counts, fit.sums, fit.rotation, fit.fraction, note))

        # The session's placement becomes rotation 0 of the new head.
        to_sensors = self.placements.orders[fit.rotation].argsort()
        basis = model.gaussians.basis[to_sensors]
        means = np.linalg.solve(basis.T, fit.posterior.means.T).T
        drift = np.minimum(model.gaussians.drift, fit.posterior.variance - 1 + training.DRIFT)
        variance = np.minimum(model.gaussians.variance, fit.posterior.variance)
        adapted = unfitted_copy(self)
        assert isinstance(adapted, Adaptive)
        adapted.keep(centre=self.centre, gain=self.gain, absent=self.absent)
        adapted.keep_gaussians(
            training.Gaussians(means, basis, drift, variance, self.placements.log_prior([0])),
            model.gain_response,
        )
        return adapted.eval(), found


class _AdaptiveScorer(Scorer):
    """Does without a faulty channel, and with `adapt` tracks the session."""

    head: Adaptive

    def __init__(self, head: Adaptive, adapt: bool) -> None:
        super().__init__(head)
        self.has_state = adapt
        self._tracker = Tracker(head.class_model(None)) if adapt else None

    @property
    def found(self) -> Adaptation | None:
        return self.head.with_all_classes(self._tracker.found) if self._tracker else None

    def _scores(self, x: np.ndarray, dead: int | None) -> np.ndarray:
        model = self.head.class_model(dead)
        if self._tracker:
            return np.concatenate(
                [self._tracker.follow(model, x[k : k + _BATCH]) for k in range(0, len(x), _BATCH)]
            )
        return model.scores(model.project(x, [0])[:, 0], model.means[0], model.gaussians.variance, 0)

    def __call__(self, x: Tensor, faulty: np.ndarray | None = None) -> Tensor:
        if faulty is None and self._tracker is None:
            return self.head.forward(x)
        windows = _array(self.head.standardised(x))
        state = (
            np.full(len(x), _SOUND) if faulty is None else np.where(faulty.any(1), faulty.argmax(1), _SOUND)
        )
        state[~np.isfinite(windows).all(1)] = _UNUSABLE
        scores = np.full((len(x), self.head.classes), -np.inf, np.float32)
        present, first = ~self.head.absent.cpu().numpy(), 0
        for dead, run in groupby(state.tolist()):
            rows = slice(first, first + len(list(run)))
            first = rows.stop
            if dead == _UNUSABLE:
                scores[rows] = np.nan
            else:
                found = self._scores(windows[rows], None if dead == _SOUND else dead)
                scores[rows, present] = found - found.max(1, keepdims=True)
        return torch.from_numpy(scores).to(x.device)
