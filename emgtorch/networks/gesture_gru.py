"""The `gesture_gru` head: a recurrent network that classifies bursts of muscle activity as gestures."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate, pad

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Curve, Objective, standard_scaling
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.gestures.base import BurstScores, GestureHead, TrainingBursts
from emgtorch.heads.gestures.bursts import Burst
from emgtorch.heads.registry import register
from emgtorch.options.validation import check_at_least, check_fraction, check_positive
from emgtorch.runtime.devices import seeded_rng

_N_STEPS = 10  # Every burst is resampled to this many time steps, and its log length is added as a column.
_AUGMENTED_BURSTS = 4000  # The gestures are augmented to about this many bursts.
_ROTATION_SD = 0.3  # Standard deviation of the simulated armband rotation, in electrodes.
# The model file stores up to this many background bursts, to replay when adapting.
_MAX_STORED_BACKGROUND = 300
# Adapting uses fewer bursts and epochs, and smaller rotations.
_ADAPTATION_BURSTS = 1000
_ADAPTATION_EPOCHS = 4
_ADAPTATION_ROTATION_SD = 0.15
_MIN_PEAK_FRACTION = 0.5  # After adapting, a burst may peak at this fraction of the weakest new gesture.
_LABEL_SMOOTHING = 0.1


class _BurstGRU(nn.Module):
    """The trainable layers of `GestureGRU`. The last output is the background class."""

    centre: Tensor
    gain: Tensor
    batch_size = 128
    patience = 1

    def __init__(self, columns: int, hidden: int, outputs: int, dropout: float, learning_rate: float) -> None:
        super().__init__()
        self.learning_rate = learning_rate
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("gain", torch.ones(columns))
        self.encoder = nn.Sequential(nn.Dropout(dropout), nn.Linear(columns, hidden), nn.GELU())
        self.recurrence = nn.GRU(hidden, hidden, batch_first=True)
        self.readout = nn.Sequential(nn.Dropout(dropout), nn.Linear(2 * hidden, outputs))

    def forward(self, x: Tensor) -> Tensor:
        """Compute the class scores: (bursts, steps, columns) -> (bursts, outputs)."""
        encoded = self.encoder((x - self.centre) * self.gain)
        return self.readout(torch.cat([encoded, self.recurrence(encoded)[0]], 2).mean(1))

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        return torch.arange(len(examples))

    def finish_inputs(self, x: Tensor) -> Tensor:
        return x

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(self(x), y)]

    def loss(self, scores: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(scores, y, label_smoothing=_LABEL_SMOOTHING)


@register("gesture_gru")
class GestureGRU(GestureHead):
    r"""A GRU that detects gestures. It can be trained on many subjects, and then adapted to a new one.

    Each burst of activity is resampled to :math:`T = 10` steps, and classified as a gesture or as background:

    .. math::

        e_t = \operatorname{GELU}(W x_t + b), \qquad
        h_t = \operatorname{GRU}(e_t, h_{t-1}), \qquad
        o = V \frac{1}{T} \sum_{t=1}^{T} [e_t; h_t] + c

    Here :math:`x_t` holds the standardised features of step :math:`t` and the burst's log length,
    :math:`W, b` and :math:`V, c` are the two linear layers, and :math:`o` are the class scores. The evidence
    for gesture :math:`k` is :math:`o_k - o_\text{background}`. The training gestures are augmented with
    random gains and armband rotations. The features must include `{"mav": {"log": True}}`.

    Layers, with the shape of their output for one burst (10, columns + 1):

    1. Dropout, linear layer and GELU: (10, hidden).
    2. GRU, concatenated with its input: (10, 2 * hidden).
    3. Mean over time: (2 * hidden,).
    4. Dropout and linear layer: (gestures + 1,).

    Args:
        hidden: Number of units of the first linear layer and of the GRU.
        dropout: Dropout probability before each linear layer.
        epochs: Number of epochs. There is no early stopping.
        learning_rate: Default learning rate of the optimizer.
        false_events_an_hour: Target rate of false detections in held-out background, which sets the
            detection threshold.

    References:
        The GRU was introduced in Cho et al., "Learning Phrase Representations using RNN Encoder-Decoder for
        Statistical Machine Translation", EMNLP, 2014, doi:10.3115/v1/D14-1179.

    Example:
        >>> import emgtorch
        >>> emgtorch.Detector(head={"gesture_gru": {"hidden": 32, "false_events_an_hour": 1}})
        <Detector mav into gesture_gru: not fitted>
    """

    fit_tags = replace(GestureHead.fit_tags, uses_trainer=True)
    max_refits = 1
    kept_background: Tensor
    """A sample of the background bursts (bursts, steps, columns), which is replayed when adapting."""

    def __init__(
        self,
        hidden: int = 64,
        dropout: float = 0.2,
        epochs: int = 12,
        learning_rate: float = 4e-3,
        false_events_an_hour: float = 3.0,
    ) -> None:
        super().__init__(false_events_an_hour)
        check_at_least(1, hidden=hidden, epochs=epochs)
        check_fraction(dropout=dropout)
        check_positive(learning_rate=learning_rate)
        self.hidden = hidden
        self.dropout = dropout
        self.epochs = epochs
        self.learning_rate = learning_rate

    @property
    def loss_name(self) -> str:
        return f"cross-entropy with label smoothing {_LABEL_SMOOTHING}"

    def _build(self) -> _BurstGRU:
        columns = sum(block.size for block in self.blocks) + 1
        return _BurstGRU(columns, self.hidden, self.outputs + 1, self.dropout, self.learning_rate)

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        with torch.random.fork_rng(devices=[]):
            self.body = self._build()

    def _to_sequences(self, bursts: Sequence[Burst]) -> Tensor:
        """Resample bursts to a fixed length, and append their log length: (bursts, steps, columns)."""
        sequences = torch.empty(len(bursts), _N_STEPS, len(self.body.centre))
        for sequence, burst in zip(sequences, bursts, strict=True):
            resampled = interpolate(self.features.align_polarity(burst).T[None], _N_STEPS, mode="area")[0].T
            sequence[:] = pad(resampled, (0, 1), value=math.log(len(burst.x)))
        return sequences

    def _make_examples(
        self,
        training_bursts: TrainingBursts,
        background: Tensor,
        n_augmented: int,
        rotation_sd: float,
        seed: int,
    ) -> InMemoryExamples:
        """Build a training set from the gestures, their augmented copies, and the background.

        Args:
            training_bursts: The labelled gestures.
            background: Background sequences (bursts, steps, columns).
            n_augmented: Approximate number of augmented copies, over all gestures.
            rotation_sd: Standard deviation of the simulated armband rotation, in electrodes.
            seed: Seed of the augmentation.
        """
        copies = max(1, n_augmented // len(training_bursts.gestures))
        augmented = self.features.augment(training_bursts.gestures, copies, rotation_sd, seed)
        x = torch.cat([self._to_sequences(augmented), background])
        y = pad(training_bursts.y.repeat(1 + copies), (0, len(background)), value=self.outputs)
        return InMemoryExamples(x=x, y=y, groups=torch.zeros_like(y))

    def _train(self, examples: Examples, epochs: int, context: FitContext) -> None:
        """Train `body` from its current weights, without spawning DDP processes."""
        from emgtorch.networks.fitting import train

        local_context = replace(context, training=context.training.without_spawning())
        with torch.inference_mode(False), torch.enable_grad():
            history = train(self.body, examples, None, epochs, local_context)
            self.curves["loss"] = Curve("epoch", "cross-entropy (nats)", history.curves())

    def learn_bursts(self, training_bursts: TrainingBursts, context: FitContext) -> None:
        background = self._to_sequences(training_bursts.background)
        self.register_fitted(kept_background=background[:: 1 + len(background) // _MAX_STORED_BACKGROUND])
        examples = self._make_examples(
            training_bursts, background, _AUGMENTED_BURSTS, _ROTATION_SD, context.seed
        )
        with seeded_rng(context.seed, torch.device("cpu")):
            self.body = self._build()
            centre, gain = standard_scaling(examples.x.flatten(0, 1))
            self.body.centre = centre.float()
            self.body.gain = gain.float()
            self._train(examples, context.training.max_epochs(self.epochs), context)

    def adapted_to(self, examples: Examples, context: FitContext) -> "GestureGRU":
        """Return a briefly fine-tuned copy. Its gesture-or-background model and threshold do not change."""
        training_bursts = self.extract_bursts(examples)
        device = self.centre.device
        if len(training_bursts.y.unique()) < self.outputs:
            raise EmgtorchError("adapting needs a trial of every gesture, each with a burst of activity")
        adapted = copy.deepcopy(self).cpu()
        tuning_examples = self._make_examples(
            training_bursts,
            adapted.kept_background,
            _ADAPTATION_BURSTS,
            _ADAPTATION_ROTATION_SD,
            context.seed,
        )
        with torch.random.fork_rng(devices=[]):
            adapted._train(tuning_examples, _ADAPTATION_EPOCHS, context)  # noqa: SLF001  (Same class.)
        # The new user's gestures may be weaker than any in training, so the minimum peak is lowered.
        min_peak = _MIN_PEAK_FRACTION * min(burst.peak for burst in training_bursts.gestures)
        adapted.register_fitted(weakest=adapted.weakest.clamp_max(min_peak))
        return adapted.to(device).eval()

    @torch.no_grad()
    def score_bursts(self, bursts: Sequence[Burst]) -> BurstScores:
        scores = self.body(self._to_sequences(bursts).to(self.body.centre.device)).cpu()
        return BurstScores(scores[:, None, :-1], (scores[:, :-1] - scores[:, -1:])[..., None])
