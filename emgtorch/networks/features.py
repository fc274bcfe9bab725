"""The learnable features of all modalities, as the first stage of a network."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from emgtorch.heads.columns import ColumnBlock
from emgtorch.runtime.devices import seeded_rng

_BATCH_SIZE = 256  # The number of windows from which one batch's statistics are estimated.


class FeatureLayers(nn.Module):
    """Maps the front end's columns to features, with a fresh copy of each modality's learnable modules.

    Args:
        blocks: The front end's columns of each modality.
    """

    def __init__(self, blocks: Sequence[ColumnBlock]) -> None:
        super().__init__()
        self._sizes = [block.size for block in blocks]
        self.modalities = nn.ModuleList(
            copy.deepcopy(block.deferred.module) if block.deferred else nn.Identity() for block in blocks
        )

    def forward(self, x: Tensor) -> Tensor:
        """Compute the features: (..., front end's columns) -> (..., columns)."""
        by_modality = zip(self.modalities, x.split(self._sizes, -1), strict=True)
        return torch.cat([module(columns) for module, columns in by_modality], -1)

    def estimate_running_statistics(self, x: Tensor) -> None:
        """Fit any batch normalisation to the training windows (windows, columns).

        The head's scaling is estimated in evaluation mode, and must also suit the features in training mode.
        """
        n_batches = max(1, len(x) // _BATCH_SIZE)
        with seeded_rng(0, x.device):
            # Each batch takes every nth window, so that it holds all classes.
            update_bn((x[k::n_batches] for k in range(n_batches)), self)
