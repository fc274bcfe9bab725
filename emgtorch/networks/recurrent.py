"""The `gru` head: a causal recurrent network that regresses targets from a sequence of feature vectors."""

from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.heads.base import Scorer
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import InputTags, TaskTags
from emgtorch.kernels.autograd import is_onnx_export
from emgtorch.networks.base import Network
from emgtorch.options.validation import check_at_least, check_fraction

_CLIP_SD = 5.0  # Standardised inputs are clipped at this many standard deviations.


def overlapping_sequences(examples: Examples, span: int) -> Tensor:
    """Cut each trial into sequences that overlap by half.

    Args:
        examples: Training windows, in time order.
        span: Length of a sequence, in windows.

    Returns:
        Window indices (sequences, span), padded with -1. If every trial is shorter than `span`, the
        sequences have the length of the longest trial.
    """
    step = span // 2
    offset = 0
    sequences = []
    for length in examples.trial_lengths():
        starts = torch.arange(0, max(1, length - step), step)
        positions = starts[:, None] + torch.arange(span)
        sequences.append(torch.where(positions < length, offset + positions, -1))
        offset += length
    indices = torch.cat(sequences)
    return indices[:, (indices >= 0).any(0)]


def _onnx_gru(layer: nn.GRU, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """Express `layer(x, state)` as ONNX's GRU operator. torch's own translation fixes the sequence length."""

    def reorder_gates(name: str) -> Tensor:
        reset, update, new = getattr(layer, name).chunk(3)
        return torch.cat([update, reset, new])[None]

    weights = reorder_gates("weight_ih_l0"), reorder_gates("weight_hh_l0")
    biases = torch.cat([reorder_gates("bias_ih_l0"), reorder_gates("bias_hh_l0")], 1)
    batch, length, width = x.shape[0], x.shape[1], layer.hidden_size
    hidden, state = torch.onnx.ops.symbolic_multi_out(
        "GRU",
        [x.transpose(0, 1), *weights, biases, None, state],
        {"hidden_size": width, "linear_before_reset": 1},
        dtypes=[x.dtype, x.dtype],
        shapes=[(length, 1, batch, width), (1, batch, width)],
    )
    return hidden[:, 0].transpose(0, 1), state


class _GRURegressor(nn.Module):
    """The trainable layers of the `gru` head."""

    def __init__(self, inputs: int, hidden: int, outputs: int, dropout: float) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(inputs, hidden), nn.GELU(), nn.Dropout(dropout))
        self.recurrence = nn.GRU(hidden, hidden, batch_first=True)
        self.readout = nn.Sequential(nn.Dropout(dropout), nn.Linear(2 * hidden, outputs))

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Run the network on sequences (batch, windows, columns), from an optional hidden state.

        Returns:
            The estimates (batch, windows, outputs), and the final hidden state (1, batch, hidden).
        """
        encoded = self.encoder(x.clamp(-_CLIP_SD, _CLIP_SD))
        # cuDNN has a backward pass only in training mode, which has no other effect on this layer.
        self.recurrence.train(self.training or encoded.requires_grad)
        if is_onnx_export():
            hidden, state = _onnx_gru(self.recurrence, encoded, state)
        else:
            hidden, state = self.recurrence(encoded, state)
        return self.readout(torch.cat([encoded, hidden], -1)), state


class _RecurrentScorer(Scorer):
    """Streaming inference that carries the GRU's hidden state from one call to the next."""

    has_state = True
    head: Any
    _state: Tensor | None = None

    def __call__(self, x: Tensor, faulty: Any = None) -> Tensor:
        estimates, self._state = self.head.body(self.head.standardise(x)[None], self._state)
        return self.head.objective.decode(self.head, estimates[0])

    def reset(self) -> None:
        self._state = None


@register("gru")
class Recurrent(Network):
    r"""A causal gated recurrent unit (GRU) network on the sequence of feature vectors, for regression.

    .. math::

        e_t = \operatorname{GELU}(W x_t + b), \qquad
        h_t = \operatorname{GRU}(e_t, h_{t-1}), \qquad
        \hat y_t = V [e_t; h_t] + c

    Here :math:`x_t` is the standardised features of window :math:`t`, clipped at 5 standard deviations.
    :math:`W, b` and :math:`V, c` are the two linear layers, and :math:`\hat y_t` is the standardised
    estimate. The hidden state :math:`h_t` persists along a recording, and a signal fault resets it.

    Layers, with the shape of their output for a sequence (windows, columns):

    1. Linear layer, GELU and dropout: (windows, hidden).
    2. GRU, concatenated with its input: (windows, 2 * hidden).
    3. Dropout and linear layer: (windows, outputs).

    Args:
        hidden: Number of units of the first linear layer and of the GRU.
        dropout: Dropout probability.
        span: Length of a training sequence, in windows. Consecutive sequences overlap by half.
        epochs: Maximum number of epochs.
        patience: Number of epochs without a lower validation loss before early stopping.
        batch_size: Number of sequences in a batch.
        learning_rate: Default learning rate of the optimizer.

    References:
        The GRU was introduced in Cho et al., "Learning Phrase Representations using RNN Encoder-Decoder for
        Statistical Machine Translation", EMNLP, 2014, doi:10.3115/v1/D14-1179.

    Example:
        >>> import emgtorch
        >>> emgtorch.Regressor(["mav"], {"gru": {"hidden": 64, "span": 40}})
        <Regressor mav into gru: not fitted>
    """

    task_tags = TaskTags(regression=True)
    input_tags = InputTags(sequential=True)
    body: Any

    def __init__(
        self,
        hidden: int = 128,
        dropout: float = 0.1,
        span: int = 80,
        epochs: int = 40,
        patience: int = 6,
        batch_size: int = 16,
        learning_rate: float = 4e-3,
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        check_at_least(1, hidden=hidden)
        check_at_least(2, span=span)
        check_fraction(dropout=dropout)
        self.hidden = hidden
        self.dropout = dropout
        self.span = span

    def build(self) -> nn.Module:
        n_columns = sum(block.size for block in self.blocks)
        return _GRURegressor(n_columns, self.hidden, self.outputs, self.dropout)

    def sample_indices(self, examples: Examples, generator: torch.Generator) -> Tensor:
        return overlapping_sequences(examples, self.span)

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(self.body(x)[0], y)]

    def score(self, x: Tensor) -> Tensor:
        return self.body(x[None])[0][0]

    def start(self, adapt: bool = False) -> Scorer:
        return _RecurrentScorer(self)
