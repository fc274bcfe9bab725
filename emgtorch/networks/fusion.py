"""A network that fuses modalities, such as EEG and EMG, and survives the loss of one."""

from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.heads.base import MOST_PAIRED_COLUMNS
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import register
from emgtorch.networks.base import Network
from emgtorch.networks.mlp import Perceptron
from emgtorch.options import fraction


@register("fusion")
class FusionNetwork(Network):
    """Each modality's encoder gives class scores and a gate, and the gated scores are added.

    While training, each modality is dropped with probability `dropout`, and each encoder also learns
    to decide alone. A modality whose columns are NaN is gated out.
    """

    tolerates_missing = True
    most_columns = MOST_PAIRED_COLUMNS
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
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        fraction(dropout=dropout)
        self.hidden, self.noise, self.dropout = hidden, noise, dropout

    def build(self) -> nn.Module:
        return nn.ModuleList(
            Perceptron(block.size, self.hidden, self.outputs + 1, self.noise, self.objective)
            for block in self.blocks
        )

    def _parts(self, x: Tensor) -> list[tuple[Any, Tensor]]:
        return list(zip(self.body, x.split([block.size for block in self.blocks], 1), strict=True))

    def initialise(self, examples: Examples) -> None:
        for encoder, part in self._parts(examples.x):
            encoder.initialise(part, examples.y)

    def retune(self, examples: Examples, freezes: bool) -> None:
        for encoder, part in self._parts(examples.x):
            encoder.retune(part, examples.y, freezes)

    def _scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Scores (windows, modalities, classes), and their gated sum."""
        parts = self._parts(x)
        present = torch.stack([part.isfinite().all(1) for _, part in parts], 1)
        outputs = torch.stack([encoder(part.nan_to_num(0, 0, 0)) for encoder, part in parts], 1)
        if self.training:
            draws = torch.rand(present.shape, device=x.device)
            present = present & ((draws >= self.dropout) | (draws == draws.amax(1, keepdim=True)))
        scores, gates = outputs[..., :-1], 2 * outputs[..., -1:].sigmoid() * present[..., None]
        return scores, torch.where(
            present.any(1, keepdim=True), self.objective.fuse(scores, gates), torch.nan
        )

    def opinions(self, x: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
        scores, fused = self._scores(x)
        return [(opinion, y) for opinion in (fused, *scores.unbind(1))]

    def score(self, x: Tensor) -> Tensor:
        return self._scores(x)[1]
