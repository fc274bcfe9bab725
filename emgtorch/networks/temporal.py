"""The `tcn` head: a causal temporal convolutional network (TCN) on a sequence of feature vectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, gelu, pad

from emgtorch.heads.base import Objective, Scorer
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import MAX_COVARIANCE_COLUMNS, InputTags
from emgtorch.networks.base import Network, Whitener
from emgtorch.networks.recurrent import overlapping_sequences
from emgtorch.options.validation import check_at_least, check_fraction

_CLIP_SD = 5.0  # Standardised inputs are clipped at this many standard deviations.
_KERNEL_SIZE = 3
# Weight of the convolutional branch in the class probabilities. LDA has the remainder.
_CONV_BRANCH_WEIGHT = 0.3
_MIN_SHRINKAGE = 0.15  # The whitening shrinks the covariance toward the identity by at least this weight.
_ELECTRODE_NOISE = 0.3  # Standard deviation of the training noise on the spatial convolution's input.
# A classifier must follow a change at once, whereas a regressor uses the time course of an entire movement.
_CLASSIFICATION_DEFAULTS = {
    "levels": 3,
    "span": 24,
    "dropout": 0.1,
    "batch_size": 16,
    "learning_rate": 1e-3,
    "epochs": 30,
}
_REGRESSION_DEFAULTS = {
    "levels": 6,
    "span": 160,
    "dropout": 0.3,
    "batch_size": 4,
    "learning_rate": 4e-3,
    "epochs": 40,
}
_AVERAGING_TIME_S = 0.25  # Time constant of the linear branch's moving average.


def receptive_field(levels: int) -> int:
    """Return the number of earlier windows that an output depends on. The current window is not counted."""
    return (_KERNEL_SIZE - 1) * (2**levels - 1)


def _neighbourhood_columns(block: ColumnBlock) -> Tensor:
    """List the feature columns of each electrode and of its neighbours.

    Returns:
        Column indices (channels, local columns). It is empty if there is no layout, or if the
        channels have different numbers of single-channel features.
    """
    by_channel: list[list[int]] = [[] for _ in block.channels]
    for k, column in enumerate(block.columns):
        channels = {channel for channel, _ in column.terms}
        if len(channels) == 1:
            by_channel[channels.pop()].append(k)
    if block.layout is None or len({*map(len, by_channel)}) != 1:
        return torch.empty(0, 0, dtype=torch.long)
    neighbourhoods = [block.layout.surroundings(channel) for channel in range(len(by_channel))]
    return torch.tensor(
        [[k for neighbour in channels for k in by_channel[neighbour]] for channels in neighbourhoods],
        dtype=torch.long,
    )


class _CausalBlock(nn.Module):
    """A residual block: layer normalisation, a dilated causal convolution, GELU and dropout."""

    def __init__(self, width: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.dilation = dilation
        self.norm = nn.LayerNorm(width)
        # On a CPU, a linear layer on shifted copies is faster than a dilated Conv1d.
        self.taps = nn.Linear(_KERNEL_SIZE * width, width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        """Apply the block along time: (batch, windows, width) -> (batch, windows, width)."""
        padded = pad(self.norm(x), (0, 0, (_KERNEL_SIZE - 1) * self.dilation, 0))
        shifted = [padded[:, k * self.dilation :][:, : x.shape[1]] for k in range(_KERNEL_SIZE)]
        return x + self.dropout(gelu(self.taps(torch.cat(shifted, 2))))


class TemporalConvNet(nn.Module):
    """A spatial convolution over the electrodes, followed by causal convolutions over time.

    It is split into `encode`, which treats each window independently, and `decode`, so that a stream can
    cache the encodings of past windows.

    Args:
        head: A prepared head with the options `filters`, `width`, `levels` and `dropout`.
    """

    neighbourhood_columns: Tensor
    """The input columns of the spatial convolution at each electrode: (channels, local columns)."""

    def __init__(self, head: Any) -> None:
        super().__init__()
        neighbourhoods = _neighbourhood_columns(head.blocks[0])
        self.register_buffer("neighbourhood_columns", neighbourhoods, persistent=False)
        # The spatial convolution is one linear layer, applied to the neighbourhood of every electrode.
        self.electrodes = nn.Linear(neighbourhoods.shape[1], head.filters) if neighbourhoods.numel() else None
        n_spatial = len(neighbourhoods) * head.filters if self.electrodes else 0
        self.mixer = nn.Linear(sum(block.size for block in head.blocks) + n_spatial, head.width)
        self.blocks = nn.Sequential(
            *(_CausalBlock(head.width, 2**k, head.dropout) for k in range(head.levels))
        )
        self.readout = nn.Linear(head.width, head.outputs)
        self.receptive_field = receptive_field(head.levels)

    def project(self, features: Tensor, spatial_input: Tensor) -> Tensor:
        """Combine the features with their spatial convolution: (..., columns) -> (..., width).

        Args:
            features: The input of the linear projection.
            spatial_input: The input of the spatial convolution. It must not be whitened, as that mixes
                the electrodes.
        """
        inputs = [features]
        if self.electrodes is not None:
            noise = _ELECTRODE_NOISE * torch.randn_like(spatial_input) if self.training else 0
            neighbourhoods = (spatial_input + noise)[..., self.neighbourhood_columns]
            inputs.append(gelu(self.electrodes(neighbourhoods)).flatten(-2))  # (..., channels * filters)
        return self.mixer(torch.cat(inputs, -1))

    def encode(self, x: Tensor) -> Tensor:
        """Encode each window independently: (..., columns) -> (..., width)."""
        x = x.clamp(-_CLIP_SD, _CLIP_SD)
        return self.project(x, x)

    def decode(self, encoded: Tensor) -> Tensor:
        """Apply the temporal convolutions: (batch, windows, width) -> (batch, windows, outputs)."""
        return self.readout(self.blocks(encoded))

    def forward(self, x: Tensor) -> Tensor:
        """Compute the outputs: (batch, windows, columns) -> (batch, windows, outputs)."""
        return self.decode(self.encode(x))


class TwoBranchTCN(TemporalConvNet):
    """The layers of the `tcn` head: a convolutional and a linear branch on whitened features."""

    def __init__(self, head: "TCN", objective: Objective) -> None:
        super().__init__(head)
        columns = sum(block.size for block in head.blocks)
        shrinkage = max(_MIN_SHRINKAGE, objective.whitening_shrinkage)
        self.whitener = Whitener(columns, head.noise * objective.noise_scale, shrinkage)
        # This gain gives the whitened input unit variance, with the training noise included.
        self._whitened_gain = (1 + self.whitener.noise**2) ** -0.5
        self.linear = nn.Linear(columns, head.outputs)
        # Log weights of the moving average, with the oldest window first.
        self.recency = nn.Parameter(
            -torch.arange(self.receptive_field, -1, -1) * head.blocks[0].step_s / _AVERAGING_TIME_S
        )
        for weight in *self.readout.parameters(), *self.linear.parameters():
            nn.init.zeros_(weight)
        self.objective = objective
        # For classification, the linear branch stays a fixed LDA.
        for weight in self.recency, *self.linear.parameters():
            weight.requires_grad_(objective.is_continuous)

    def initialise(self, x: Tensor, y: Tensor) -> None:
        """Fit the whitening and the linear branch on inputs (windows, columns) and their targets."""
        self.whitener.fit(x.clamp(-_CLIP_SD, _CLIP_SD), self.objective.strata(y))
        self.reinitialise(x, y, freeze=True)

    def reinitialise(self, x: Tensor, y: Tensor, freeze: bool) -> None:
        """Refit the linear branch on new data, and the whitening too unless `freeze` is set.

        The outputs of the convolutional branch do not change.
        """
        x = x.clamp(-_CLIP_SD, _CLIP_SD)
        if not freeze:
            bias = torch.zeros_like(self.mixer.bias)
            weight = self.mixer.weight[:, : x.shape[1]]
            self.whitener.refit(x, self.objective.strata(y), weight, bias)
            self.mixer.bias.add_(bias * self._whitened_gain)
        whitened = (x - self.whitener.centre) @ self.whitener.matrix
        self.objective.init_linear(self.linear, whitened, y, self.whitener.noise / 2)

    def encode(self, x: Tensor) -> Tensor:
        """Encode each window for both branches: (..., columns) -> (..., width + outputs)."""
        x = x.clamp(-_CLIP_SD, _CLIP_SD)
        whitened = self.whitener(x)
        hidden = self.project(whitened * self._whitened_gain, x)
        return torch.cat([hidden, self.objective.bound_scores(self.linear(whitened))], -1)

    def _moving_average(self, values: Tensor) -> Tensor:
        """Compute a causal weighted moving average of values (batch, windows, outputs)."""
        n_past = len(self.recency) - 1
        weights = self.recency.softmax(0)

        def weighted_sum(x: Tensor) -> Tensor:
            return conv1d(pad(x.mT, (n_past, 0)), weights.expand(x.shape[2], 1, -1), groups=x.shape[2]).mT

        # The denominator renormalises the weights at the start of a sequence.
        return weighted_sum(values) / weighted_sum(torch.ones_like(values[:1, :, :1]))

    def decode(self, encoded: Tensor) -> Tensor:
        """Combine both branches: (batch, windows, width + outputs) -> (batch, windows, outputs)."""
        hidden, linear = encoded.split([self.mixer.out_features, self.linear.out_features], -1)
        conv_output = super().decode(hidden)
        if self.objective.is_continuous:
            return conv_output + self._moving_average(linear)
        # Trained jointly with LDA, the convolutions would learn to cancel it where it is right on new users.
        if self.training:
            return conv_output
        linear_probabilities = self._moving_average(linear).softmax(-1)
        return torch.lerp(linear_probabilities, conv_output.softmax(-1), _CONV_BRANCH_WEIGHT).log()


class TemporalScorer(Scorer):
    """Streaming inference that caches the encodings of the windows in the receptive field."""

    has_state = True
    head: Any
    _past: Tensor | None = None

    def outputs(self, x: Tensor) -> Tensor:
        """Return the network's raw outputs (windows, outputs) for the next features (windows, columns)."""
        body = self.head.body
        encoded = body.encode(self.head.standardise(x))
        if self._past is not None:
            encoded = torch.cat([self._past, encoded])
        self._past = encoded[-body.receptive_field :]
        return body.decode(encoded[None])[0, -len(x) :]

    def __call__(self, x: Tensor, faulty: Any = None) -> Tensor:
        return self.head.objective.decode(self.head, self.outputs(x))

    def reset(self) -> None:
        self._past = None


def _spliced_sequences(examples: Examples, span: int, generator: torch.Generator) -> Tensor:
    """Cut the trials into segments, and splice them in a random order.

    The sequences then contain class transitions, which separately recorded trials lack.

    Returns:
        Window indices (sequences, span), in which every window occurs once. The end is padded with -1.
    """
    lengths = torch.tensor(examples.trial_lengths())
    position = torch.arange(len(examples)) - (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
    offsets = torch.randint(span, (len(lengths),), generator=generator).repeat_interleave(lengths)
    segment = ((position == 0) | ((position + offsets) % span == 0)).cumsum(0) - 1
    order = torch.randperm(int(segment[-1]) + 1, generator=generator)[segment].argsort(stable=True)
    return pad(order, (0, -len(order) % span), value=-1).view(-1, span)


@register("tcn")
class TCN(Network):
    r"""A causal temporal convolutional network on the feature sequence, for classification or regression.

    The convolutional branch projects each window to a vector :math:`h^{(0)}_t`, and applies :math:`L`
    residual blocks with a kernel size of 3 and a dilation of :math:`2^l`:

    .. math::

        h^{(l+1)}_t = h^{(l)}_t + \operatorname{GELU}\Big(b^{(l)} + \sum_{j=0}^{2} W^{(l)}_j
        \operatorname{LN}\big(h^{(l)}_{t - 2^l j}\big)\Big), \qquad
        o_t = V h^{(L)}_t + c

    Here :math:`t` counts windows, :math:`L` is `levels`, and LN is layer normalisation. An output
    :math:`o_t` depends on the current window and on the :math:`R = 2 (2^L - 1)` windows before it.

    A parallel linear branch gives :math:`a_t` from the whitened features, and is averaged over the same
    windows. Its weights :math:`w_j` sum to 1, and decay with a time constant of 0.25 s:

    .. math::

        \bar a_t = \sum_{j=0}^{R} w_j a_{t-j}, \qquad
        \hat y_t = o_t + \bar a_t, \qquad
        p_t = 0.3 \operatorname{softmax}(o_t) + 0.7 \operatorname{softmax}(\bar a_t)

    For regression, the estimate is :math:`\hat y_t`. The linear branch starts as ridge regression, and is
    trained together with :math:`w_j` and the convolutions. For classification, the probabilities are
    :math:`p_t`. There :math:`a_t` is the floored log probabilities of a fixed LDA, and the convolutions are
    trained alone.

    Layers of the convolutional branch, with the shape of their output for a sequence (windows, columns):

    1. Clipping of the standardised features at 5 standard deviations: (windows, columns).
    2. Spatial convolution over neighbouring electrodes, and GELU: (windows, channels * filters).
    3. Linear layer on the whitened features and the output of layer 2: (windows, width).
    4. `levels` residual blocks: (windows, width).
    5. Linear layer: (windows, outputs).

    Training adds noise to the whitened features and to the input of the spatial convolution.

    Args:
        filters: Number of spatial filters. The model's `layout` defines which electrodes are neighbours.
        width: Number of channels of the temporal convolutions.
        levels: Number of residual blocks. None means 3 for classification and 6 for regression.
        noise: Standard deviation of the training noise on the whitened features. Regression uses a tenth
            of this value.
        dropout: Dropout probability in each block. None means 0.1 for classification and 0.3 for regression.
        span: Length of a training sequence in windows, raised to :math:`R + 1` if it is shorter. None means
            24 for classification and 160 for regression.
        epochs: Maximum number of epochs. None means 30 for classification and 40 for regression.
        patience: Number of epochs without a lower validation loss before early stopping.
        batch_size: Number of sequences in a batch. None means 16 for classification and 4 for regression.
        learning_rate: Default learning rate of the optimizer. None means 0.001 for classification and 0.004
            for regression.

    References:
        The dilated residual convolutions are of the kind studied in Bai, Kolter and Koltun, "An Empirical
        Evaluation of Generic Convolutional and Recurrent Networks for Sequence Modeling", arXiv:1803.01271,
        2018.

    Example:
        >>> import emgtorch
        >>> emgtorch.Decoder(["mav", "wl"], {"tcn": {"levels": 4, "width": 32}}, layout="ring")
        <Decoder mav+wl into tcn: not fitted>
    """

    input_tags = InputTags(sequential=True, max_columns=MAX_COVARIANCE_COLUMNS)
    body: TwoBranchTCN

    def __init__(
        self,
        filters: int = 16,
        width: int = 64,
        levels: int | None = None,
        noise: float = 3.0,
        dropout: float | None = None,
        span: int | None = None,
        epochs: int | None = None,
        patience: int = 6,
        batch_size: int | None = None,
        learning_rate: float | None = None,
    ) -> None:
        options = {"levels": levels, "span": span, "dropout": dropout, "epochs": epochs}
        options |= {"batch_size": batch_size, "learning_rate": learning_rate}
        self._explicit_options = {name: value for name, value in options.items() if value is not None}
        resolved: Any = _CLASSIFICATION_DEFAULTS | self._explicit_options
        super().__init__(resolved["epochs"], patience, resolved["batch_size"], resolved["learning_rate"])
        check_at_least(1, filters=filters, width=width, levels=resolved["levels"])
        check_at_least(2, span=resolved["span"])
        check_at_least(0, noise=noise)
        check_fraction(dropout=resolved["dropout"])
        self.filters = filters
        self.width = width
        self.noise = noise

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        defaults = _REGRESSION_DEFAULTS if objective.is_continuous else _CLASSIFICATION_DEFAULTS
        options: Any = defaults | self._explicit_options
        self.levels = options["levels"]
        self.dropout = options["dropout"]
        self.epochs = options["epochs"]
        self.batch_size = options["batch_size"]
        self.learning_rate = options["learning_rate"]
        # Kernel taps that reach beyond the start of every sequence would never be trained.
        self.span = max(options["span"], receptive_field(self.levels) + 1)
        self.spec = {"tcn": self.spec["tcn"] | options}
        super().prepare(blocks, objective)

    def build(self) -> nn.Module:
        return TwoBranchTCN(self, self.objective)

    def initialise(self, examples: InMemoryExamples) -> None:
        self.body.initialise(examples.x, examples.y)

    def reinitialise(self, examples: InMemoryExamples, freeze: bool) -> None:
        self.body.reinitialise(examples.x, examples.y, freeze)

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        if self.objective.is_continuous:
            return overlapping_sequences(examples, self.span)
        return _spliced_sequences(examples, self.span, generator)

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(self.body(x), y)]

    def score(self, x: Tensor) -> Tensor:
        return self.body(x[None])[0]

    def start(self, adapt: bool = False) -> Scorer:
        # The base class raises if `adapt` is set.
        super().start(adapt)
        return TemporalScorer(self)
