"""Checks that user-defined features and networks process each window independently.

A stream processes one window at a time, whereas an evaluation processes batches. Code that mixes the windows
of a batch would give different decisions offline than live.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.features.user import UserFeature
from emgtorch.heads.base import Head
from emgtorch.pipeline.front_end import FrontEnd

_N_TEST_WINDOWS = 4
_TOLERANCE = 1e-2  # Relative to a column's magnitude. Rounding depends slightly on the batch size.
_SCALE_FLOOR = 1e-3  # This fraction of the largest output is added to each column's magnitude.


@torch.no_grad()
def _mixes_windows(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Return whether a function's outputs for a batch differ from its outputs for single windows."""
    batched = function(x).nan_to_num(0, 0, 0)
    single = torch.cat([function(window) for window in x.split(1)]).nan_to_num(0, 0, 0)
    if batched.shape != single.shape:
        return True
    scale = single.abs().amax(0) + _SCALE_FLOOR * single.abs().max()
    return bool(((batched - single).abs() > _TOLERANCE * scale).any())


def check_features(front_end: FrontEnd) -> None:
    """Raise if a user-defined feature of a window depends on the other windows in its batch."""
    for modality in front_end.modalities:
        shape = _N_TEST_WINDOWS, len(modality.signals), front_end.windowing.length(modality.fs_out)
        for feature, options, _ in modality.features.choices if modality.features else []:
            if not isinstance(feature, UserFeature):
                continue
            # The test windows differ in amplitude and offset, as real ones do.
            amplitudes = torch.arange(1.0, _N_TEST_WINDOWS + 1)[:, None, None]
            noise = amplitudes * (torch.randn(shape, generator=torch.Generator().manual_seed(0)) + 0.5)
            if _mixes_windows(functools.partial(feature.values, fs=modality.fs_out, options=options), noise):
                raise EmgtorchError(
                    f"the feature {feature.name} mixes windows, or is random: a window gets other values in "
                    "a batch than alone, so live decisions would differ from scored ones; give each "
                    "reduction an axis, as in x.std(-1) and not x.std()"
                )


def check_head(head: Head, x: Tensor) -> None:
    """Raise if a user-defined head's output for a window depends on the other windows in its batch.

    Args:
        head: A fitted head. Built-in heads, such as the sequence models, are not checked.
        x: Its training features (windows, columns), of which a few rows are used.
    """
    rows = torch.linspace(0, len(x) - 1, _N_TEST_WINDOWS).long().to(x.device)
    is_checked = head.code_tags.user_defined and not head.input_tags.sequential
    if is_checked and _mixes_windows(head, x[rows]):
        raise EmgtorchError(
            "the head mixes windows, or is random in evaluation mode: a window gets other outputs in a batch "
            "than alone, so live decisions would differ from scored ones; take no statistic over axis 0"
        )
