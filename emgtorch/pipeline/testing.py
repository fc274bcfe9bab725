"""A fitted model's outputs for every usable window of a data set, with no window refused."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from emgtorch.data.dataset import Dataset
from emgtorch.data.recording import Label
from emgtorch.pipeline.feature_matrix import FeatureMatrix, feature_matrix
from emgtorch.pipeline.pipeline import Fitted
from emgtorch.pipeline.quality import SignalQuality

_BATCH = 1024


class Tested(NamedTuple):
    """The table's windows, and on the CPU what the model made of them."""

    table: FeatureMatrix
    values: Tensor
    faulty: Tensor
    """Whether a stream would have refused the window."""


@torch.no_grad()
def _outputs(fitted: Fitted, x: Tensor, trial: Tensor) -> Tensor:
    if len(x) == 0:
        return torch.empty(0, fitted.head.outputs)
    sizes = trial.unique_consecutive(return_counts=True)[1].tolist() if fitted.head.follows_time else _BATCH
    return torch.cat([fitted.outputs(fitted.head(part)) for part in x.split(sizes)]).cpu()


def outputs_for(fitted: Fitted, data: Dataset, labels: Sequence[Label], lost: str | None = None) -> Tested:
    """Each trial starts from a fresh state. `lost` names a modality to do without."""
    table = feature_matrix(fitted.front_end, data, labels, fitted.device)
    x = table.x
    if lost:
        is_lost = torch.cat([torch.full((block.size,), block.name == lost) for block in fitted.head.blocks])
        x = x.masked_fill(is_lost.to(x.device), torch.nan)
    faults = fitted.guard.faults(SignalQuality(table.level.cpu().numpy(), table.pinned.cpu().numpy()))
    faulty = torch.zeros(len(x), dtype=torch.bool) if faults is None else torch.from_numpy(faults.any(1))
    values = _outputs(fitted, x, table.trial)
    if faults is not None and fitted.head.spare_channels:
        spared = torch.from_numpy((faults != 0).sum(1) <= fitted.head.spare_channels) & faulty
        scores = fitted.head.start()(x[spared.to(x.device)], faults[spared.numpy()] != 0)
        values[spared] = fitted.outputs(scores).cpu()
        faulty &= ~spared
    return Tested(table, values, faulty)
