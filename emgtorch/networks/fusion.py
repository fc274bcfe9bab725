"""The `fusion` head: late fusion of several modalities, such as EMG and EEG, that tolerates a missing one."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.data.sensors import find_emg_modality
from emgtorch.heads.base import HeldOut, Objective
from emgtorch.heads.calibration import best_temperature
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples, InMemoryExamples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import MAX_COVARIANCE_COLUMNS, InputTags
from emgtorch.networks.base import Network
from emgtorch.networks.mlp import Perceptron
from emgtorch.options.validation import check_fraction


@register("fusion")
class FusionNetwork(Network):
    r"""A late-fusion network with one MLP encoder per modality. Modalities with NaN features are left out.

    For classification, each encoder is trained to classify by itself, and its temperature is calibrated on
    held-out repetitions. The probabilities of the other modalities are averaged with a uniform distribution
    before they multiply those of the EMG:

    .. math::

        p(k \mid x) \propto p_\text{EMG}(k) \prod_{m \ne \text{EMG}}
        \Big((1 - \delta)\, p_m(k) + \frac{\delta}{K}\Big), \qquad
        p_m = \operatorname{softmax}(o_m / T_m)

    Here :math:`o_m` are the scores of modality :math:`m`, :math:`T_m` is its temperature, :math:`K` the
    number of classes, and :math:`\delta` is `doubt`. Another sensor can therefore resolve an ambiguous EMG
    window, but cannot overrule a confident one, however far that sensor has drifted. If the EMG is missing,
    the remaining :math:`p_m` are multiplied as they are.

    For regression, or with `doubt=0`, each encoder also outputs a gate logit :math:`z_m`. The class scores
    :math:`g` and the estimates :math:`\hat y` are then:

    .. math::

        a_m = 2 \operatorname{sigmoid}(z_m), \qquad
        g = \sum_m a_m o_m, \qquad
        \hat y = \frac{\sum_m a_m o_m}{\sum_m a_m}

    Layers, with the shape of their output for one window (columns,):

    1. The network of the `mlp` head on each modality's columns: (modalities, outputs + 1).
    2. Fusion: (outputs,).

    Args:
        hidden: Number of hidden units of each encoder.
        noise: Standard deviation of the training noise on the whitened features, as for `mlp`.
        dropout: Probability of dropping each modality during training. It applies to gated fusion only.
        epochs: Maximum number of epochs.
        patience: Number of epochs without a lower validation loss before early stopping.
        batch_size: Number of windows in a batch.
        learning_rate: Default learning rate of the optimizer.
        doubt: Weight of the uniform distribution in the probabilities of the non-EMG modalities. 0 selects
            gated fusion.

    Example:
        >>> import emgtorch
        >>> emgtorch.Decoder(["rms"], {"fusion": {"doubt": 0.3}}, modalities=["emg", "eeg"])
        <Decoder rms into fusion: not fitted>
    """

    temperatures: Tensor
    input_tags = InputTags(max_columns=MAX_COVARIANCE_COLUMNS, allows_missing_modality=True)
    body: nn.ModuleList

    def __init__(
        self,
        hidden: int = 256,
        noise: float = 2.5,
        dropout: float = 0.25,
        epochs: int = 40,
        patience: int = 6,
        batch_size: int = 128,
        learning_rate: float = 5e-4,
        doubt: float = 0.5,
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        check_fraction(dropout=dropout, doubt=doubt)
        self.hidden = hidden
        self.noise = noise
        self.dropout = dropout
        self.doubt = doubt

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        names = [block.name for block in blocks]
        self._emg_index = names.index(find_emg_modality(names))

    @property
    def _is_gated(self) -> bool:
        return self.objective.is_continuous or not self.doubt

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        if "temperatures" not in tensors:  # Before format 6, fusion was always gated and had no `doubt`.
            self.doubt = self.spec["fusion"]["doubt"] = 0.0
        super().restore(tensors)

    def build(self) -> nn.Module:
        # The extra output of each encoder is the logit of its gate.
        return nn.ModuleList(
            Perceptron(block.size, self.hidden, self.outputs + 1, self.noise, self.objective)
            for block in self.blocks
        )

    def _encoder_inputs(self, x: Tensor) -> list[tuple[Any, Tensor]]:
        """Pair each modality's encoder with its columns of `x`."""
        return list(zip(self.body, x.split([block.size for block in self.blocks], 1), strict=True))

    def initialise(self, examples: InMemoryExamples) -> None:
        for encoder, features in self._encoder_inputs(examples.x):
            encoder.initialise(features, examples.y)

    def reinitialise(self, examples: InMemoryExamples, freeze: bool) -> None:
        for encoder, features in self._encoder_inputs(examples.x):
            encoder.reinitialise(features, examples.y, freeze)

    def learn(self, examples: Examples, context: FitContext) -> None:
        pretrained = {} if context.pretrained is None else context.pretrained.tensors
        temperatures = pretrained.get("temperatures", torch.ones(len(self.blocks)))
        self.register_fitted(temperatures=temperatures.to(examples.y.device))
        super().learn(examples, context)

    def calibrate(self, validation: InMemoryExamples) -> None:
        """Fit one temperature per modality on the validation data, unless fusion is gated."""
        if not self._is_gated:
            by_modality = self._encode(validation.x)[0][..., :-1].unbind(1)
            temperatures = [best_temperature(HeldOut(scores, validation.y)) for scores in by_modality]
            self.register_fitted(temperatures=validation.x.new_tensor(temperatures))

    def _encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Run each encoder on its modality.

        Returns:
            Scores followed by the gate logit (windows, modalities, outputs + 1), and a mask of the
            modalities that are present (windows, modalities).
        """
        inputs = self._encoder_inputs(x)
        present = torch.stack([features.isfinite().all(1) for _, features in inputs], 1)
        encoded = torch.stack([encoder(features.nan_to_num(0, 0, 0)) for encoder, features in inputs], 1)
        return encoded, present

    def _fuse_gated(self, encoded: Tensor, present: Tensor) -> Tensor:
        """Fuse the modalities with learnt gates, and apply modality dropout during training."""
        if self.training:
            draws = torch.rand(present.shape, device=encoded.device)
            # The modality with the highest draw is never dropped, so that at least one remains.
            present = present & ((draws >= self.dropout) | (draws == draws.amax(1, keepdim=True)))
        return self.objective.fuse(encoded[..., :-1], 2 * encoded[..., -1:].sigmoid() * present[..., None])

    def _fuse_smoothed(self, encoded: Tensor, present: Tensor) -> Tensor:
        """Add the EMG's scores to the smoothed log probabilities of the other modalities."""
        scores = encoded[..., :-1] / self.temperatures[:, None]
        smoothed = ((1 - self.doubt) * scores.softmax(2) + self.doubt / self.outputs).log()
        others = [k for k in range(len(self.blocks)) if k != self._emg_index]
        with_emg = sum((smoothed[:, k] * present[:, k, None] for k in others), scores[:, self._emg_index])
        return torch.where(present[:, self._emg_index, None], with_emg, (scores * present[..., None]).sum(1))

    def outputs_and_targets(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return each modality's scores, with the gated fusion first, or else the EMG first."""
        encoded, present = self._encode(x)
        by_modality = [(scores, y) for scores in encoded[..., :-1].unbind(1)]
        if self._is_gated:
            return [(self._fuse_gated(encoded, present), y), *by_modality]
        return [by_modality.pop(self._emg_index), *by_modality]

    def score(self, x: Tensor) -> Tensor:
        encoded, present = self._encode(x)
        fused = (self._fuse_gated if self._is_gated else self._fuse_smoothed)(encoded, present)
        return torch.where(present.any(1, keepdim=True), fused, torch.nan)
