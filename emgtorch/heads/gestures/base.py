"""The base class of gesture detectors that segment the signal into bursts and classify each burst.

A subclass scores bursts. Its cross-validated scores of gestures and of background (everyday activity) train a
small logistic regression, which gives the log odds that a burst is a gesture. The same scores set the
threshold for an event.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.errors import EmgtorchError, warn
from emgtorch.heads.base import Head, Objective, Scorer, standard_scaling
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.gestures.bursts import QUIET_S, Burst, BurstFeatures, BurstFinder
from emgtorch.heads.registry import unfitted_copy
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags
from emgtorch.options.validation import check_at_least

MIN_BACKGROUND_BURSTS = 20
"""With fewer background bursts than this, a head does not learn to reject background."""
# A burst counts as rest if its peak is below this fraction of a low quantile of the training gestures' peaks.
_MIN_PEAK_FRACTION = 0.5
_WEAK_GESTURE_QUANTILE = 0.05
_MAX_MISS_RATE = 0.3  # The threshold never misses more than this fraction of the held-out gestures.
_NEWTON_STEPS = 25


class BurstScores(NamedTuple):
    """A head's raw scores for a sequence of bursts."""

    votes: Tensor
    """The scores of each of the head's classifiers, as (bursts, classifiers, gestures), on any scale."""
    evidence: Tensor
    """Measures of each burst's similarity to each gesture, as (bursts, gestures, measures)."""


class TrainingBursts(NamedTuple):
    """The labelled gesture bursts and the background bursts that a head is trained on."""

    gestures: list[Burst]
    y: Tensor
    """The gesture index of each burst in `gestures`."""
    groups: Tensor
    """The repetition or subject of each burst in `gestures`."""
    background: list[Burst]
    background_s: float
    """The duration of the recordings in which the background bursts were found, in seconds."""

    def split(self, fold: int, n_folds: int) -> tuple["TrainingBursts", "TrainingBursts"]:
        """Split into training and held-out bursts. A fold holds entire groups and a slice of background."""
        rank = self.groups.unique(return_inverse=True)[1]
        is_held_out = rank * n_folds // (int(rank.max()) + 1) == fold
        start, stop = (len(self.background) * k // n_folds for k in (fold, fold + 1))
        held_out_s = self.background_s / n_folds

        def subset(mask: Tensor, background: list[Burst], seconds: float) -> TrainingBursts:
            gestures = [burst for burst, is_in in zip(self.gestures, mask.tolist(), strict=True) if is_in]
            return TrainingBursts(gestures, self.y[mask], self.groups[mask], background, seconds)

        training_background = self.background[:start] + self.background[stop:]
        training = subset(~is_held_out, training_background, self.background_s - held_out_s)
        held_out = subset(is_held_out, self.background[start:stop], held_out_s)
        return training, held_out


def _logistic_regression(x: Tensor, is_gesture: Tensor) -> Tensor:
    """Fit an L2-regularised logistic regression with balanced class weights, by Newton's method.

    Args:
        x: The measures of each burst, as (bursts, measures).
        is_gesture: The targets (bursts,).

    Returns:
        The weights of the unstandardised measures, followed by the bias, as (measures + 1,).
    """
    centre, gain = standard_scaling(x)
    z = pad((x - centre) * gain, (0, 1), value=1.0)
    y = is_gesture.double()
    sample_weights = torch.where(is_gesture, 0.5 / y.mean(), 0.5 / (1 - y.mean()))
    weights = z.new_zeros(z.shape[1])
    penalty = torch.eye(z.shape[1], dtype=z.dtype)
    for _ in range(_NEWTON_STEPS):
        p = (z @ weights).sigmoid()
        hessian = z.T @ (z * (sample_weights * p * (1 - p))[:, None]) + penalty
        weights = weights - torch.linalg.solve(hessian, z.T @ (sample_weights * (p - y)) + weights)
    return torch.cat([weights[:-1] * gain, (weights[-1] - (weights[:-1] * gain) @ centre)[None]])


def _confidence_threshold(background_log_odds: Tensor, gesture_log_odds: Tensor) -> Tensor:
    """Convert the log odds that reject the background into a confidence threshold for events.

    The threshold is lowered, with a warning, if it would miss too many gestures. It is never below 0.5, so an
    event is always more likely a gesture than not.

    Args:
        background_log_odds: The scalar threshold that meets the requested false event rate.
        gesture_log_odds: The log odds of held-out gestures, as (gestures,).

    Returns:
        A scalar threshold from 0.5 to 1.
    """
    if background_log_odds > (max_log_odds := gesture_log_odds.quantile(_MAX_MISS_RATE)):
        warn(
            "the background is so similar to the gestures that false events will exceed the requested rate; "
            "choose gestures that are stronger or more distinctive"
        )
    return torch.minimum(background_log_odds, max_log_odds).clamp_min(0).sigmoid()


class GestureHead(Head):
    """A detector that finds bursts of activity and scores each one when it ends.

    The scores are minus infinity except in a window at which a burst ends. There, the highest score belongs
    to the most likely gesture, and equals the log odds that the burst is a gesture. In training, the class
    index `outputs`, one past the last gesture, marks rest and background.

    A subclass implements `learn_bursts` and `score_bursts`.

    Args:
        false_events_an_hour: The highest acceptable rate of false events in held-out background.
    """

    task_tags = TaskTags(detection=True, latency_s=QUIET_S, needs_trailing_rest=True)
    input_tags = InputTags(sequential=True, needs_polarity_alignment=False)
    fit_tags = FitTags(calibration_folds=5)
    code_tags = CodeTags(no_gradient_reason="a burst starts and ends at a threshold")
    max_refits = 5
    """The maximum number of calibration folds that are evaluated."""

    # These names are keys in saved models.
    judge_weights: Tensor
    """The weights (classifiers,) that bring the classifiers' votes to a common scale."""
    odds_weights: Tensor
    """The weights and the bias of the logistic regression, as (measures + 1,)."""
    weakest: Tensor
    """The peak amplitude below which a burst is ignored."""
    threshold: Tensor
    """The confidence above which a burst is an event."""

    def __init__(self, false_events_an_hour: float) -> None:
        super().__init__()
        check_at_least(0, false_events_an_hour=false_events_an_hour)
        self.false_events_an_hour = false_events_an_hour

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.features = BurstFeatures(blocks)

    def learn_bursts(self, bursts: TrainingBursts, context: FitContext) -> None:
        """Fit the classifiers of bursts."""
        raise NotImplementedError

    def score_bursts(self, bursts: Sequence[Burst]) -> BurstScores:
        """Score bursts with the fitted classifiers."""
        raise NotImplementedError

    def adapted_to(self, examples: Examples, context: FitContext) -> "GestureHead":
        """Return a copy of this head that is fine-tuned on a new user's trials."""
        raise EmgtorchError(
            "only a network adapts, such as gestures_tcn; fit this detector again, which takes seconds"
        )

    def compute_scaling(self, examples: Examples) -> tuple[Tensor, Tensor]:
        """Disable standardisation, because bursts are found from the unscaled amplitudes."""
        x = examples.sample.x
        return torch.zeros_like(x[0]), torch.ones_like(x[0])

    def make_finder(self) -> BurstFinder:
        """Create the burst finder for a new recording."""
        return BurstFinder(self.features, self.blocks[0].step_s)

    def extract_bursts(self, examples: Examples) -> TrainingBursts:
        """Extract the largest burst of each gesture trial, and every burst of rest and background."""
        assert examples.trials is not None
        lengths = examples.trials.cpu().unique_consecutive(return_counts=True)[1].tolist()
        gestures = []
        labels_and_groups = []
        background = []
        n_background_windows = 0
        n_empty = 0
        by_trial = (
            tensor.cpu().split(lengths) for tensor in (examples.sample.x, examples.y, examples.groups)
        )
        for x, y, groups in zip(*by_trial, strict=True):
            bursts = list(self.make_finder()(x).values())
            if y[0] == self.outputs:
                background += bursts
                n_background_windows += len(x)
            elif bursts:
                gestures.append(max(bursts, key=lambda burst: burst.size))
                labels_and_groups.append((int(y[0]), int(groups[0])))
            else:
                n_empty += 1
        if n_empty:
            warn(
                f"{n_empty} gesture trials hold no burst of activity, and are left out; "
                "is one of the classes rest?"
            )
        y, groups = torch.tensor(labels_and_groups, dtype=torch.long).reshape(-1, 2).T
        return TrainingBursts(gestures, y, groups, background, n_background_windows * self.blocks[0].step_s)

    def _measures(self, burst_scores: BurstScores, bursts: Sequence[Burst]) -> tuple[Tensor, Tensor]:
        """Combine the classifiers' votes, and collect the inputs of the logistic regression.

        Returns:
            The gesture scores (bursts, gestures), and the measures (bursts, measures). The measures are the
            evidence for the best gesture, the log ratio of peak to floor, and the lead over the second best.
        """
        scores = (burst_scores.votes * self.judge_weights.cpu()[:, None]).sum(1)
        evidence = burst_scores.evidence[torch.arange(len(scores)), scores.argmax(1)]
        rises = torch.tensor([math.log(burst.peak / burst.floor) for burst in bursts])
        top_two = scores.topk(min(2, self.outputs)).values
        return scores, torch.cat([evidence, rises[:, None], top_two[:, :1] - top_two[:, -1:]], 1)

    def _cross_validate(
        self, training_bursts: TrainingBursts, context: FitContext
    ) -> tuple[BurstScores, list[Burst], Tensor, float]:
        """Score held-out bursts by cross-validation.

        Returns:
            The scores, the bursts, a mask (bursts,) of the gestures among them, and the duration of the
            held-out background in seconds.
        """
        n_folds = min(self.fit_tags.calibration_folds, len(training_bursts.groups.unique()))
        splits = [training_bursts.split(fold, n_folds) for fold in reversed(range(n_folds))]
        splits = [split for split in splits if len(split[0].y.unique()) == self.outputs][: self.max_refits]
        if not splits:
            raise EmgtorchError(
                "a detector needs two or more repetitions of each gesture, each with a burst of activity; "
                "if one of the classes is rest, name it with rest or control.rest"
            )
        fold_scores = []
        bursts = []
        is_gesture = []
        for training, held_out in splits:
            fold_head: Any = unfitted_copy(self)
            fold_head.learn_bursts(training, context)
            fold_scores.append(fold_head.eval().score_bursts(held_out.gestures + held_out.background))
            bursts += held_out.gestures + held_out.background
            is_gesture += [True] * len(held_out.gestures) + [False] * len(held_out.background)
        burst_scores = BurstScores(*map(torch.cat, zip(*fold_scores, strict=True)))
        background_s = sum(held_out.background_s for _, held_out in splits)
        return burst_scores, bursts, torch.tensor(is_gesture), background_s

    def _choose_threshold(
        self, gesture_log_odds: Tensor, background_log_odds: Tensor, background_s: float
    ) -> Tensor:
        """Choose the confidence threshold that meets the false event rate in held-out background."""
        n_allowed = min(int(self.false_events_an_hour * background_s / 3600), len(background_log_odds) - 1)
        return _confidence_threshold(
            background_log_odds.sort(descending=True).values[n_allowed], gesture_log_odds
        )

    def learn(self, examples: Examples, context: FitContext) -> None:
        is_copy = examples.is_copy
        training = self.extract_bursts(examples if is_copy is None else examples.where(~is_copy))
        peaks = torch.tensor([burst.peak for burst in training.gestures] or [0.0])
        self.register_fitted(weakest=_MIN_PEAK_FRACTION * peaks.quantile(_WEAK_GESTURE_QUANTILE))
        strong = [burst for burst in training.background if burst.peak >= self.weakest]
        training = training._replace(background=strong if len(strong) >= MIN_BACKGROUND_BURSTS else [])
        burst_scores, bursts, is_gesture, background_s = self._cross_validate(training, context)

        votes = burst_scores.votes[is_gesture]
        vote_std = (votes - votes.mean(2, keepdim=True)).square().mean((0, 2)).sqrt()
        self.register_fitted(judge_weights=1 / vote_std.clamp_min(1e-6))
        measures = self._measures(burst_scores, bursts)[1]
        if training.background:
            weights = _logistic_regression(measures, is_gesture).float()
            log_odds = measures @ weights[:-1] + weights[-1]
            threshold = self._choose_threshold(log_odds[is_gesture], log_odds[~is_gesture], background_s)
        else:
            # Without background, every burst is an event, and its log odds are its lead over the second best.
            weights = pad(torch.tensor([1.0, 0.0]), (measures.shape[1] - 1, 0))
            threshold = torch.tensor(0.0)
        self.register_fitted(odds_weights=weights, threshold=threshold)
        if is_copy is not None:  # Augmented gestures join only now, so that they do not affect the threshold.
            augmented = self.extract_bursts(examples)
            training = training._replace(gestures=augmented.gestures, y=augmented.y, groups=augmented.groups)
        self.learn_bursts(training, context)

    def event_scores(self, bursts: Sequence[Burst]) -> Tensor:
        """Compute scores (bursts, gestures) on the CPU. Each row's maximum is the log odds of a gesture."""
        scores, measures = self._measures(self.score_bursts(bursts), bursts)
        weights = self.odds_weights.cpu()
        return scores - scores.amax(1, keepdim=True) + (measures @ weights[:-1] + weights[-1])[:, None]

    def start(self, adapt: bool = False) -> Scorer:
        return _BurstScorer(self)

    def forward(self, x: Tensor) -> Tensor:
        return self.start()(x)


class _BurstScorer(Scorer):
    """A scorer that buffers recent windows, so that a burst can span several batches."""

    has_state = True
    head: GestureHead

    def __init__(self, head: GestureHead) -> None:
        super().__init__(head)
        self._finder = head.make_finder()
        self._min_peak = float(head.weakest)

    def __call__(self, x: Tensor, faulty: np.ndarray | None = None) -> Tensor:
        scores = torch.full((len(x), self.head.outputs), -torch.inf)
        if bursts := {row: burst for row, burst in self._finder(x).items() if burst.peak >= self._min_peak}:
            scores[list(bursts)] = self.head.event_scores(list(bursts.values()))
        return scores.to(x.device)

    def reset(self) -> None:
        self._finder.interrupt()
