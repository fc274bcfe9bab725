"""`Augment`, the public module that applies the augmentations of `augmentations.py`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from emgtorch.data.augmentations import build_augmenter
from emgtorch.data.layouts import layout_name, parse_layout
from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.options.validation import Spec, check_at_least, check_options


class Augment(nn.Module):
    """Randomly augment raw windows, as `augment=` does in a `Decoder` or a `DataModule`.

    Each call draws new parameters for each window, from torch's random generator on the windows' device. The
    output is differentiable with respect to the input. Like `torch.nn.Dropout`, the module returns its input
    unchanged in evaluation mode. To augment in a validation step, call its `train()` there.

    Args:
        augment: The augmentations, in the order that they are applied. Each is a name, {name: options}, or a
            function or module from (windows, channels, time) to the same shape. The names are "turn",
            "shift", "gain", "noise", "drop_channels", "mask_time" and "stretch_time".
        layout: The electrode layout, which "turn" and "shift" need: "ring" for an armband with its channels
            in order, or an HD-EMG array such as "ring:16x4" or "grid:8x8".
        channels: The number of channels, which a layout needs. By default, any number is accepted.

    Example:
        >>> import emgtorch, torch
        >>> augment = emgtorch.Augment(["turn", {"gain": {"spread": 0.3}}], layout="ring", channels=8)
        >>> windows = torch.randn(16, 8, 40)
        >>> first_view, second_view = augment(windows), augment(windows)
        >>> first_view.shape, first_view.equal(second_view)
        (torch.Size([16, 8, 40]), False)
        >>> augment.eval()(windows).equal(windows)
        True
    """

    def __init__(
        self,
        augment: Spec | Callable[[Tensor], Tensor] | Sequence[Any],
        *,
        layout: str | None = None,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        check_options("Augment", Augment, {"channels": channels}, supplied=["augment"])
        if channels is not None:
            check_at_least(1, channels=channels)
        elif layout_name(layout):
            raise EmgtorchError(f"the layout {layout} needs the number of channels; give channels=")
        self._channels = channels
        self.steps = build_augmenter(augment, parse_layout(layout, channels or 1))

    if TYPE_CHECKING:  # `nn.Module.__call__` takes and returns anything.

        def __call__(self, windows: Tensor) -> Tensor: ...  # noqa: D102

    def _check_windows(self, windows: Tensor) -> None:
        if not isinstance(windows, Tensor) or not windows.is_floating_point():
            found = windows.dtype if isinstance(windows, Tensor) else type(windows).__name__
            raise EmgtorchError(
                f"Augment takes a floating-point tensor, not {found}; use torch.as_tensor(windows).float()"
            )
        if windows.ndim < 3 or 0 in windows.shape[-2:]:
            advice = "; for a single window, use window[None]" if windows.ndim == 2 else ""
            raise EmgtorchError(
                f"Augment takes (windows, channels, time), not {tuple(windows.shape)}{advice}"
            )
        if self._channels is not None and windows.shape[-2] != self._channels:
            channels = pluralise(self._channels, "channel")
            raise EmgtorchError(
                f"this Augment takes (windows, channels, time) with {channels}, not {tuple(windows.shape)}"
            )

    def forward(self, windows: Tensor) -> Tensor:
        """Augment a batch of windows.

        Args:
            windows: A tensor (windows, channels, time). In (sequences, windows, channels, time), all windows
                of a sequence get the same random parameters.

        Returns:
            The augmented windows, with the same shape, type and device. The input is not modified.
        """
        self._check_windows(windows)
        if not self.training or windows.numel() == 0:
            return windows
        # Half precision can hold neither the squares of ADC counts nor the positions of interpolated samples.
        return self.steps(windows.to(torch.promote_types(windows.dtype, torch.float32))).to(windows.dtype)
