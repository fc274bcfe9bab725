"""The `nn.Module` that `as_module` returns: a fitted model's differentiable stages, for custom training."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.functional.inputs import as_float
from emgtorch.heads.base import Head
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality
from emgtorch.pipeline.pipeline import Pipeline
from emgtorch.pipeline.state import memory_rates

_NEGLIGIBLE_WEIGHT = 1e-7  # Windows with less total weight in a moving average do not affect it in float32.


def memory_windows(front_end: FrontEnd) -> int:
    """Return the number of earlier windows that affect the moving averages of `memory`."""
    time_constant = max(front_end.memory, default=0) * 1000 / front_end.windowing.step_ms  # In windows.
    return math.ceil(-math.log(_NEGLIGIBLE_WEIGHT) * time_constant)


def _scan_moving_averages(x: Tensor, rates: Tensor, reach: int) -> Tensor:
    """Compute moving averages by a parallel scan, whose graph does not depend on the number of windows.

    Args:
        x: Features (windows, columns).
        rates: The smoothing factor of each average (spans, 1).
        reach: The number of earlier windows that affect an average.

    Returns:
        The averages (windows, spans, columns).
    """
    index = torch.arange(x.shape[0], device=x.device)
    weights = rates.maximum(1 / (index[:, None, None] + 1).to(x.dtype))
    # Window t's average is averages[t] + decays[t] * (the average of `stride` windows earlier). The first
    # window has a decay of 0, so it can stand in for those before the start.
    averages = weights * x[:, None]
    decays = 1 - weights
    for stride in (2**power for power in range(reach.bit_length())):
        earlier = (index - stride).clamp_min(0)
        averages = averages + decays * averages.index_select(0, earlier)
        decays = decays * decays.index_select(0, earlier)
    return averages


def _append_moving_averages(x: Tensor, front_end: FrontEnd) -> Tensor:
    """Append moving averages to finite features. It is the differentiable counterpart of `Memory`."""
    rates = x.new_tensor(memory_rates(front_end.memory, front_end.windowing.step_ms / 1000))
    if torch.compiler.is_compiling():  # The loop would fix the number of windows in the graph.
        return torch.cat([x, _scan_moving_averages(x, rates, memory_windows(front_end)).flatten(1)], 1)
    averages = x.new_zeros(len(rates), x.shape[1])
    history = []
    for count, row in enumerate(x, 1):
        averages = averages + rates.clamp_min(1 / count) * (row - averages)
        history.append(averages.flatten())
    return torch.cat([x, torch.stack(history)], 1)


def _make_trainable(head: Head) -> None:
    """Convert the buffers that were fitted in closed form into parameters, in all nested heads."""
    for module in head.modules():
        if not isinstance(module, Head):
            continue
        if module.code_tags.no_gradient_reason:
            raise EmgtorchError(
                f"this model cannot be a torch module: {module.code_tags.no_gradient_reason}; "
                "choose a head such as lda, svm, mlp or ridge"
            )
        for name in module.code_tags.trainable:
            fitted = getattr(module, name)
            delattr(module, name)
            module.register_parameter(name, nn.Parameter(fitted.clone()))


class PipelineModule(nn.Module):
    """A fitted model as a module from windows (windows, channels, time) to outputs (windows, outputs).

    It holds copies of the weights, so training it does not change the model. It does not check signal
    quality. The names of its submodules are public `state_dict` keys.

    Args:
        pipeline: The stages of the fitted model.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__()
        self._front_end = pipeline.front_end
        self.head = copy.deepcopy(pipeline.scoring.head)
        self.link = copy.deepcopy(pipeline.scoring.link)
        self.polarity = copy.deepcopy(pipeline.scoring.polarity)
        _make_trainable(self.head)
        self.eval()

    def _filter(self, modality: Modality, windows: Tensor) -> Tensor:
        """Apply a modality's continuous preprocessing steps, which restart in each window."""
        return modality.preprocessing.start()(windows)

    def _columns(self, modality: Modality, signal: Any) -> Tensor:
        """Validate and filter one modality's windows, and compute their features (windows, columns)."""
        windows = as_float(signal)
        reference = self.head.centre
        windows = windows.to(reference.device, torch.promote_types(windows.dtype, reference.dtype))
        windowing = self._front_end.windowing
        shape = len(modality.channels), windowing.length(modality.fs)
        if windows.ndim != 3 or windows.shape[1:] != shape or windows.shape[0] == 0:
            raise EmgtorchError(
                f"{modality.name} must be (windows, channels, time) with {shape[0]} channels and "
                f"{shape[1]} samples, not {tuple(windows.shape)}"
            )
        filtered = self._filter(modality, windows)
        x = modality.columns(filtered[..., : windowing.length(modality.fs_out)])
        return _append_moving_averages(x, self._front_end) if self._front_end.memory else x

    def forward(self, windows: Tensor | Mapping[str, Tensor]) -> Tensor:
        """Compute the class scores or the estimates.

        Args:
            windows: A tensor (windows, channels, time), or a mapping from modality names to such tensors.

        Returns:
            The outputs (windows, outputs).
        """
        by_modality = self._front_end.by_modality(windows)
        if missing := [m.name for m in self._front_end.modalities if m.name not in by_modality]:
            raise EmgtorchError(f"the module needs windows of {missing} too")
        x = torch.cat([self._columns(m, by_modality[m.name]) for m in self._front_end.modalities], 1)
        if self.polarity is not None:
            x = self.polarity(x)[0]
        return self.link(self.head(x))
