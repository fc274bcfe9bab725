"""The `gesture_tcn` head: an ensemble of temporal convolutional networks (TCNs) that detects gestures.

The networks output a logit per gesture for every window, and each peak of the logits is a candidate event.
Gesture onsets are not labelled. The score of a trial is the log-sum-exp of the logits over all its windows,
so the networks learn which windows contain the gesture (multiple-instance learning).

Each member of the ensemble holds out one fold of the background. All of the background is therefore used both
for training and for choosing the threshold, in the first fit and after any fine-tuning.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from emgtorch.errors import warn
from emgtorch.heads.base import Curve, Objective, Scorer
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext, Pretrained
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.gestures.false_events import (
    MIN_LOG_ODDS,
    HeldOutPeaks,
    estimate_false_event_rate,
    threshold_for_rate,
)
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags
from emgtorch.networks.base import Network
from emgtorch.networks.gesture_pool import NO_FOLD, PoolExamples, Rotations, TrainingPool, WindowKind
from emgtorch.networks.temporal import TemporalConvNet, TemporalScorer
from emgtorch.options.validation import check_at_least, check_fraction

# A peak is the highest logit from `_LOOK_BACK_S` seconds before it until `_HOLD_S` seconds after it.
_HOLD_S = 0.3
_LOOK_BACK_S = 1.0
_MAX_LEAD_IN_S = 0.75  # A training sequence starts with up to this much of the end of another trial.
_MAX_FINE_TUNING_EPOCHS = 4
_DEFAULT_ARCHITECTURE = {"members": 5, "filters": 8, "width": 48}
_INITIAL_LOGIT = -5.0  # The output bias starts low, as few windows contain a gesture.
_SINGLE_MEMBER_FOLDS = 4  # A single network holds out only the first of these folds.
_SATURATING_MARGIN = 10.0  # At this logit margin the gradient of the loss is negligible.
_SCORING_BATCH_SIZE = 4096  # In windows.
_MAX_SCORED_TRIALS = 200  # Enough to estimate a quantile.
# A detector that misses more trials cannot reach an F1 of 75%, even with no false events.
_MAX_MISS_RATE = 0.4
_RATE_TOLERANCE = 1.001  # A rate that is met exactly may exceed its target by this factor, through rounding.


class TCNEnsemble(nn.ModuleList):
    """An ensemble of `TemporalConvNet` whose logits are averaged."""

    @property
    def members(self) -> list[TemporalConvNet]:
        return cast(list[TemporalConvNet], list(self))

    @property
    def receptive_field(self) -> int:
        """The number of earlier windows that an output depends on."""
        return self.members[0].receptive_field

    def encode(self, x: Tensor) -> Tensor:
        """Encode each window independently: (..., columns) -> (..., members, width)."""
        return torch.stack([member.encode(x) for member in self.members], -2)

    def decode(self, encoded: Tensor) -> Tensor:
        """Compute the mean logits: (batch, windows, members, width) -> (batch, windows, gestures)."""
        pairs = zip(self.members, encoded.unbind(-2), strict=True)
        return torch.stack([member.decode(encoding) for member, encoding in pairs]).mean(0)

    def forward(self, x: Tensor) -> Tensor:
        """Compute the mean logits: (batch, windows, columns) -> (batch, windows, gestures)."""
        return self.decode(self.encode(x))


def _infer_architecture(pretrained: Pretrained) -> dict[str, int]:
    """Read `members`, `width` and, if there is a spatial convolution, `filters` from pretrained weights."""
    layers = {"filters": "body.0.electrodes.bias", "width": "body.0.mixer.bias"}
    tensors = pretrained.tensors
    members = sum(name.endswith(".readout.bias") for name in tensors)
    return {"members": members} | {name: len(tensors[key]) for name, key in layers.items() if key in tensors}


@register("gesture_tcn")
class GestureTCN(Network):
    r"""An ensemble of causal temporal convolutional networks that detects gestures in a continuous signal.

    Each of the :math:`M` members has the convolutional branch of the `tcn` head, without its whitening. For
    window :math:`t`, member :math:`m` outputs the logit :math:`o^{(m)}_{k,t}` of gesture :math:`k` against no
    gesture:

    .. math::

        o_{k,t} = \frac{1}{M} \sum_{m=1}^{M} o^{(m)}_{k,t}, \qquad
        g_k = \log \sum_{t \in \mathcal T} \exp(o_{k,t})

    In training, :math:`\mathcal T` holds all windows of a trial, and the loss is the cross-entropy of the
    scores :math:`g_k`, with a score of 0 for no gesture. At inference, :math:`\mathcal T` holds the windows
    within 300 ms of a peak: the highest logit from 1 s before it until 300 ms after it. The head outputs
    :math:`g_k` 300 ms after each peak, and minus infinity in all other windows.

    The detection threshold is set so that held-out background would give `false_events_an_hour` in the worst
    electrode placement, unless that would miss more than 40% of the training trials. It is never below a
    confidence of 0.5.

    Layers of each member, with the shape of their output for a sequence (windows, columns):

    1. Clipping of the standardised features at 5 standard deviations: (windows, columns).
    2. Spatial convolution over neighbouring electrodes, and GELU: (windows, channels * filters).
    3. Linear layer on the outputs of layers 1 and 2: (windows, width).
    4. `levels` residual causal convolutions: (windows, width).
    5. Linear layer: (windows, gestures).

    Args:
        filters: Number of spatial filters. None means 8, or the value of the network that is fine-tuned.
        width: Number of channels of the temporal convolutions. None means 48, or the value of the network
            that is fine-tuned.
        levels: Number of temporal convolutions. The dilation doubles at each level.
        dropout: Dropout probability in the temporal convolutions.
        epochs: Number of epochs. Fine-tuning runs at most 4. There is no early stopping.
        batch_size: Number of sequences in a batch.
        learning_rate: Default learning rate of the optimizer.
        false_events_an_hour: Target rate of false detections in held-out background.
        members: Number of networks. None means 5, or the value of the network that is fine-tuned.

    References:
        The dilated residual convolutions are of the kind studied in Bai, Kolter and Koltun, "An Empirical
        Evaluation of Generic Convolutional and Recurrent Networks for Sequence Modeling", arXiv:1803.01271,
        2018.

    Example:
        >>> import emgtorch
        >>> emgtorch.Detector(head={"gesture_tcn": {"members": 3, "false_events_an_hour": 1}})
        <Detector mav into gesture_tcn: not fitted>
    """

    task_tags = TaskTags(detection=True, latency_s=2 * _HOLD_S)
    input_tags = InputTags(sequential=True, needs_polarity_alignment=False)
    fit_tags = FitTags(uses_trainer=True, is_network=True)
    code_tags = CodeTags(no_gradient_reason="an event is a peak that passes a threshold")
    body: TCNEnsemble
    threshold: Tensor
    """The confidence above which a peak is an event."""

    def __init__(
        self,
        filters: int | None = None,
        width: int | None = None,
        levels: int = 4,
        dropout: float = 0.0,
        epochs: int = 8,
        batch_size: int = 32,
        learning_rate: float = 2e-3,
        false_events_an_hour: float = 3.0,
        members: int | None = None,
    ) -> None:
        super().__init__(epochs, epochs, batch_size, learning_rate)
        architecture = {"members": members, "filters": filters, "width": width}
        self._explicit_architecture = {
            name: value for name, value in architecture.items() if value is not None
        }
        check_at_least(1, levels=levels, **self._explicit_architecture)
        check_at_least(0, false_events_an_hour=false_events_an_hour)
        check_fraction(dropout=dropout)
        self.levels = levels
        self.dropout = dropout
        self.false_events_an_hour = false_events_an_hour

    def _set_architecture(self, inherited: Mapping[str, int]) -> None:
        """Set the architecture options. Explicit values override inherited ones and the defaults."""
        architecture = {**_DEFAULT_ARCHITECTURE, **inherited, **self._explicit_architecture}
        self.members = architecture["members"]
        self.filters = architecture["filters"]
        self.width = architecture["width"]
        self.spec = {"gesture_tcn": self.spec["gesture_tcn"] | architecture}

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        self._set_architecture({})
        super().prepare(blocks, objective)
        step_s = blocks[0].step_s
        # Convert the durations from seconds to windows.
        self.hold = max(1, round(_HOLD_S / step_s))
        self.look_back = max(1, round(_LOOK_BACK_S / step_s))
        self._max_lead_in = max(1, round(_MAX_LEAD_IN_S / step_s))

    def build(self) -> nn.Module:
        members = [TemporalConvNet(self) for _ in range(self.members)]
        for member in members:
            nn.init.constant_(member.readout.bias, _INITIAL_LOGIT)
        return TCNEnsemble(members)

    def initialisation_data(self, examples: Examples, seed: int) -> InMemoryExamples:
        """Skip the augmented copies, as no weight is initialised from the data."""
        return examples.sample

    def output_layer_state(self, pretrained: Pretrained, fresh: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Copy the output weights of the gestures that the pretrained network already knows."""
        source_rows = {new: old for new, old in enumerate(pretrained.sources) if old is not None}
        for name, tensor in fresh.items():
            stored = pretrained.tensors.get(f"body.{name}")
            if stored is not None and stored.shape[1:] == tensor.shape[1:]:  # Loading rejects other shapes.
                tensor[list(source_rows)] = stored[list(source_rows.values())].to(tensor)
        return dict(fresh)

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        assert isinstance(examples, PoolExamples)
        # A single member never trains on fold 0. In an ensemble, the loss masks each member's fold.
        train_mask = (examples.pool.folds != 0) | (self.members > 1)
        return examples.pool.sample_sequences(train_mask, self._max_lead_in, generator)

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Compute the trial-level scores of the ensemble and of each member.

        Each member needs its own loss, as it scores its held-out fold alone. The ensemble mean needs a loss
        too, or the members would peak at different times within a gesture.

        Args:
            x: Standardised sequences (batch, span, columns).
            y: Class, kind and fold of each window (batch, span, 3). Padding is -1.

        Returns:
            The scores of the ensemble (batch, gestures + 1) and of the members (members * batch,
            gestures + 1), each with its class indices. The last class is no gesture.
        """
        classes = y[..., 0]
        target = classes.gather(1, (classes >= 0).sum(1, keepdim=True) - 1)  # A sequence ends in its trial.
        kinds, folds = y[:, 0, 1:].unbind(1)
        logits = torch.stack([member(x) for member in self.body])  # (members, batch, span, gestures)
        # For a sequence that a member holds out, the mean of the other members replaces its logits.
        is_trained = (folds != torch.arange(self.members, device=x.device)[:, None])[..., None, None]
        mean = (logits * is_trained).sum(0) / is_trained.sum(0)
        logits = torch.cat([mean[None], torch.where(is_trained, logits, mean)])
        scores = logits.masked_fill((classes != target)[..., None], -torch.inf).logsumexp(2)
        # Replayed trials train which gesture is which, but not gesture against background. The accepted
        # region then narrows to the new user's gestures, and less everyday activity falls inside it.
        is_old_gesture = (kinds[:, None] == WindowKind.OLD_TRIAL) & (target < self.outputs)
        no_gesture = is_old_gesture * (scores.detach().logsumexp(2, keepdim=True) - _SATURATING_MARGIN)
        scores = torch.cat([scores, no_gesture], 2)
        return [(scores[0], target[:, 0]), (scores[1:].flatten(0, 1), target[:, 0].repeat(self.members))]

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(scores, y)

    def _held_out_peaks(self, pool: TrainingPool, is_fine_tuned: bool) -> list[HeldOutPeaks]:
        """Find the peaks in each subject's background, using the member that held it out."""
        has_member = (pool.folds != NO_FOLD) & (pool.folds < self.members)
        is_recorded_background = pool.has_kind(WindowKind.OLD_BACKGROUND, WindowKind.NEW_BACKGROUND)
        held_out = pool.where(has_member & is_recorded_background)
        rotations = Rotations.from_head(self)

        def find_peaks(subject: TrainingPool, order: Tensor) -> Tensor:
            logits = [
                self.body[fold](rotations(x[None], order[None]))[0]
                for fold in subject.folds.unique().tolist()
                for x in subject.x[subject.folds == fold].split(_SCORING_BATCH_SIZE)
            ]
            scores = _PeakDetector(self)(torch.cat(logits)).amax(1)
            return scores[scores.isfinite()].cpu()

        return [
            HeldOutPeaks(
                [find_peaks(subject, order) for order in rotations.orders],
                hours=len(subject.x) * self.blocks[0].step_s / 3600,
                is_new=is_fine_tuned and bool(subject.has_kind(WindowKind.NEW_BACKGROUND).all()),
            )
            for subject in (held_out.where(held_out.people == k) for k in held_out.people.unique())
        ]

    def _gesture_logits(self, pool: TrainingPool) -> Tensor:
        """Return the highest gesture score of a sample of the new gesture trials: (trials,)."""
        trials = pool.run_bounds(pool.has_kind(WindowKind.NEW_TRIAL) & (pool.y < self.outputs))
        sample = trials[:: 1 + len(trials) // _MAX_SCORED_TRIALS].tolist()
        logits = [self.body(pool.x[None, start : start + length])[0] for start, length in sample]
        return torch.stack([trial_logits.logsumexp(0).max() for trial_logits in logits])

    @torch.no_grad()
    def _set_threshold(self, pool: TrainingPool, is_fine_tuned: bool) -> None:
        """Store the threshold and its expected false event rate, and warn if that exceeds the target."""
        peaks = self._held_out_peaks(pool, is_fine_tuned)
        target_rate = self.false_events_an_hour
        required_logit = threshold_for_rate(peaks, target_rate) if peaks else 0.0
        max_logit = float(self._gesture_logits(pool).quantile(_MAX_MISS_RATE))
        # An event needs a gesture probability of at least 0.5, which is a logit of 0.
        logit = max(0.0, min(required_logit, max_logit))
        self.register_fitted(threshold=self.centre.new_tensor(logit).sigmoid())
        if not peaks:
            return
        rate = estimate_false_event_rate(peaks, logit)
        self.register_fitted(false_event_rate=rate.as_tensor())
        if max(rate.expected, rate.new_user or 0) > _RATE_TOLERANCE * target_rate:
            cause = (
                "a higher threshold would miss too many gestures; choose gestures that are stronger or less "
                "like everyday movements, or give more background"
                if required_logit > max_logit
                else "there is too little background to measure so low a rate; give more"
            )
            warn(f"{target_rate:g} false events an hour cannot be reached, as {cause}. Expect {rate}")

    def learn(self, examples: Examples, context: FitContext) -> None:
        """Train on the new and the replayed data, set the threshold, and store part of the pool."""
        pretrained = context.pretrained
        if pretrained is not None:
            self._set_architecture(_infer_architecture(pretrained))
        n_folds = self.members if self.members > 1 else _SINGLE_MEMBER_FOLDS
        pool = TrainingPool.from_examples(examples, self.outputs, n_folds)
        if pretrained is not None:
            pool = pool.concatenate(TrainingPool.from_pretrained(pretrained, pool.x.device))
        epochs = context.training.max_epochs(
            self.epochs if pretrained is None else min(self.epochs, _MAX_FINE_TUNING_EPOCHS)
        )
        pool_examples = PoolExamples.from_pool(pool, examples, Rotations.from_head(self))
        history = self._train(pool_examples, None, epochs, context)
        self._unfreeze()
        self.curves["loss"] = Curve("epoch", self.objective.loss_name, history.curves())
        self.eval()
        self._set_threshold(pool, is_fine_tuned=pretrained is not None)
        augmented = pool.augment(examples, context.seed)
        for name, tensor in pool.to_buffers(augmented, context.seed).items():
            self.register_buffer(name, tensor)

    def start(self, adapt: bool = False) -> Scorer:
        return _PeakScorer(self)

    def forward(self, x: Tensor) -> Tensor:
        return self.start()(x)


class _PeakDetector:
    """A streaming peak detector on the logits of one recording."""

    def __init__(self, head: GestureTCN) -> None:
        self._hold = head.hold
        self._look_back = head.look_back
        self._past = torch.full((head.hold + head.look_back, head.outputs), -torch.inf)

    def interrupt(self) -> None:
        """Suppress peaks after a signal fault. No logit exceeds the infinite history that this sets."""
        self._past = torch.full_like(self._past, torch.inf)

    def __call__(self, logits: Tensor) -> Tensor:
        """Process the logits (windows, gestures) of the next windows.

        Returns:
            Scores (windows, gestures). They are minus infinity, except where a peak is confirmed.
        """
        history = torch.cat([self._past.to(logits), logits])
        self._past = history[len(logits) :]
        neighbourhood = history.unfold(0, self._look_back + 1 + self._hold, 1)  # (windows, gestures, span)
        before, peak, after = neighbourhood.amax(1).split([self._look_back, 1, self._hold], 1)
        scores = neighbourhood[..., -2 * self._hold - 1 :].logsumexp(2)
        is_maximum = (peak[:, 0] > before.amax(1)) & (peak[:, 0] >= after.amax(1))
        is_peak = is_maximum & (scores.amax(1) > MIN_LOG_ODDS)
        return scores.masked_fill(~is_peak[:, None], -torch.inf)


class _PeakScorer(TemporalScorer):
    """Streaming inference for `GestureTCN`: the ensemble's logits, followed by peak detection."""

    def __init__(self, head: GestureTCN) -> None:
        super().__init__(head)
        self._peak_detector = _PeakDetector(head)

    def __call__(self, x: Tensor, faulty: Any = None) -> Tensor:
        return self._peak_detector(self.outputs(x))

    def reset(self) -> None:
        super().reset()
        self._peak_detector.interrupt()
