"""Random augmentations of raw training windows, as batched torch modules.

Each module maps (batch, ..., channels, time) to the same shape, and draws its random parameters once per
batch item. The windows of a sequence lie on the middle axes, so they all get the same transformation.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from emgtorch.data.layouts import Layout
from emgtorch.errors import EmgtorchError
from emgtorch.options.validation import (
    check_at_least,
    check_fraction,
    check_options,
    component_name,
    get_defaults,
    parse_specs,
    unknown_name_error,
)

_CHANNEL_FRACTION = 1 / 3  # Electrode gain varies less from day to day than contraction strength does.
_DROPOUT_ATTENUATION = 20
# This fraction of a channel's RMS is added to its level, so that a constant channel's level is not zero.
_LEVEL_FLOOR_FRACTION = 1e-3


def random_log_gains(
    effort: Tensor, channels: Tensor, spread: float, channel_fraction: float = _CHANNEL_FRACTION
) -> Tensor:
    """Compute random per-channel log gains, from a common effort term and a per-electrode term.

    Args:
        effort: Standard normal draws that are common to all channels. They broadcast over `channels`.
        channels: A standard normal draw for each channel.
        spread: Standard deviation of the common log gain.
        channel_fraction: Standard deviation of each electrode's log gain, as a fraction of `spread`.

    Returns:
        The log gains, in the shape of `channels`.
    """
    return spread * (effort + channel_fraction * channels)


def _sample_per_item(sampler: Callable[..., Tensor], x: Tensor, n_channels: int = 1) -> Tensor:
    """Draw random numbers of shape (batch, 1, ..., n_channels, 1), which broadcast over `x`."""
    return sampler(len(x), *[1] * (x.ndim - 3), n_channels, 1, device=x.device, dtype=x.dtype)


def _rms(x: Tensor) -> Tensor:
    """Compute the RMS over time: (..., time) -> (..., 1). Its gradient is 0, and not NaN, for zeros."""
    power = x.square().mean(-1, keepdim=True)
    is_zero = power == 0
    return power.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


class _ElectrodeDisplacement(nn.Module):
    """Base class that simulates electrode shift by a random, fractional number of rows and columns.

    Interpolating between two electrodes' samples would partly cancel the signal. So each channel copies the
    samples of the electrode nearest to its new position, and only its RMS level is interpolated.

    Args:
        layout: The electrode layout.
        stds: Standard deviations of the shift across rows and across columns, in electrode spacings.
    """

    def __init__(self, layout: Layout, stds: tuple[float, float]) -> None:
        super().__init__()
        self.layout = layout
        self.stds = stds

    def _displace(self, x: Tensor, axis: int) -> Tensor:
        """Shift `x` (batch, ..., channels, time) across rows (axis 0) or columns (axis 1)."""
        shape = self.layout.shape
        size = shape[axis]
        indices = torch.arange(x.shape[-2], device=x.device)[:, None]
        coordinates, stride = (indices // shape[1], shape[1]) if axis == 0 else (indices % shape[1], 1)
        # The fractional coordinate that each channel reads from: (batch, 1, ..., channels, 1).
        positions = coordinates - self.stds[axis] * _sample_per_item(torch.randn, x)

        def gather_at(values: Tensor, targets: Tensor) -> Tensor:
            """Give each channel the values of the electrode at its integer coordinate in `targets`."""
            wraps = axis == 0 and self.layout.circumference
            targets = targets % size if wraps else targets.clamp(0, size - 1)
            sources = indices + stride * (targets.long() - coordinates)
            return values.gather(-2, sources.expand_as(values))

        level = _rms(x - x.mean(-1, keepdim=True)) + _rms(x) * _LEVEL_FLOOR_FRACTION
        lower = positions.floor()
        nearest = positions.round()
        target_level = torch.lerp(gather_at(level, lower), gather_at(level, lower + 1), positions % 1)
        source_level = gather_at(level, nearest)
        # An all-zero channel stays zero at any gain, so it is not divided by its level.
        return gather_at(x, nearest) * (target_level / source_level.masked_fill(source_level == 0, 1))

    def forward(self, x: Tensor) -> Tensor:
        for axis in 0, 1:
            if self.stds[axis] and self.layout.shape[axis] > 1:
                x = self._displace(x, axis)
        return x


class ElectrodeRotation(_ElectrodeDisplacement):
    """Rotate an armband around the limb by a normally distributed amount.

    Args:
        layout: The electrode layout, which must be a ring unless `optional` is set.
        electrodes: Standard deviation of the rotation, in electrode spacings.
        optional: Whether to do nothing, instead of raising, if the layout is not a ring.
    """

    def __init__(self, layout: Layout, electrodes: float = 0.7, optional: bool = False) -> None:
        check_at_least(0, electrodes=electrodes)
        if not (layout.circumference or optional):
            raise EmgtorchError("turn needs electrodes arranged around the limb; set a layout, such as ring")
        super().__init__(layout, (electrodes if layout.circumference else 0, 0))


class ElectrodeShift(_ElectrodeDisplacement):
    """Shift an electrode array across its rows and its columns, by independent normally distributed amounts.

    Args:
        layout: The electrode layout, which must be a ring or a grid.
        electrodes: Standard deviation of each shift, in electrode spacings.
    """

    def __init__(self, layout: Layout, electrodes: float = 0.5) -> None:
        check_at_least(0, electrodes=electrodes)
        if layout.spec is None:
            raise EmgtorchError("shift needs the positions of the electrodes; set a layout, such as grid:8x8")
        super().__init__(layout, (electrodes, electrodes))


class RandomGain(nn.Module):
    """Simulate a change in contraction strength with a log-normal gain.

    Args:
        spread: Standard deviation of the log gain that is common to all channels, from 0 to 1. Each channel
            also gets an independent log gain, with a third of this standard deviation.
    """

    channel_fraction = _CHANNEL_FRACTION

    def __init__(self, spread: float = 0.2) -> None:
        super().__init__()
        check_fraction(spread=spread)
        self.spread = spread

    def forward(self, x: Tensor) -> Tensor:
        effort = _sample_per_item(torch.randn, x)
        channels = _sample_per_item(torch.randn, x, x.shape[-2])
        return x * random_log_gains(effort, channels, self.spread, self.channel_fraction).exp()


class GaussianNoise(nn.Module):
    """Add white Gaussian noise, at a level that is drawn uniformly for each item.

    Args:
        share: The maximum standard deviation of the noise, as a fraction of each channel's.
    """

    def __init__(self, share: float = 0.2) -> None:
        super().__init__()
        check_at_least(0, share=share)
        self.share = share

    def forward(self, x: Tensor) -> Tensor:
        std = self.share * _sample_per_item(torch.rand, x) * x.std(-1, correction=0, keepdim=True)
        return x + std * torch.randn_like(x)


class ChannelDropout(nn.Module):
    """Simulate loose electrodes by attenuating random channels to a twentieth of their amplitude.

    Channels are not set to zero, as they would then have no finite logarithm or AR model.

    Args:
        probability: The probability that a channel is attenuated.
    """

    def __init__(self, probability: float = 0.05) -> None:
        super().__init__()
        check_fraction(probability=probability)
        self.probability = probability

    def forward(self, x: Tensor) -> Tensor:
        is_dropped = _sample_per_item(torch.rand, x, x.shape[-2]) < self.probability
        return torch.where(is_dropped, x / _DROPOUT_ATTENUATION, x)


class TimeMask(nn.Module):
    """Replace a random time interval of each window by the channel means.

    Args:
        share: The maximum length of the interval, as a fraction of the window.
    """

    def __init__(self, share: float = 0.2) -> None:
        super().__init__()
        check_fraction(share=share)
        self.share = share

    def forward(self, x: Tensor) -> Tensor:
        length = self.share * _sample_per_item(torch.rand, x)
        start = (1 - length) * _sample_per_item(torch.rand, x)
        time = (torch.arange(x.shape[-1], device=x.device) + 0.5) / x.shape[-1]
        return torch.where((time >= start) & (time < start + length), x.mean(-1, keepdim=True), x)


class TimeStretch(nn.Module):
    """Resample each window at a random speed by linear interpolation, keeping its last sample fixed.

    Args:
        share: The maximum relative change in speed, from 0 to 1.
    """

    def __init__(self, share: float = 0.1) -> None:
        super().__init__()
        check_fraction(share=share)
        self.share = share

    def forward(self, x: Tensor) -> Tensor:
        last_index = x.shape[-1] - 1
        speed = 1 + self.share * (2 * _sample_per_item(torch.rand, x) - 1)
        lags = torch.arange(last_index, -1, -1, device=x.device)
        # `abs` reflects positions that fall before the start of the window.
        positions = (last_index - speed * lags).abs().expand_as(x)
        lower = positions.floor().long()
        return torch.lerp(x.gather(-1, lower), x.gather(-1, (lower + 1).clamp_max(last_index)), positions % 1)


class _CustomAugmentation(nn.Module):
    """Wrapper for a user-defined augmentation, which maps (windows, channels, time) to the same shape."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        windows = x.flatten(0, -3)
        augmented = self.function(windows.clone())
        if getattr(augmented, "shape", None) != windows.shape:
            raise EmgtorchError(
                f"the augmentation {component_name(self.function)} must return its input's shape (windows, "
                f"channels, time), here {tuple(windows.shape)}, not {tuple(getattr(augmented, 'shape', ()))}"
            )
        return torch.as_tensor(augmented).to(x).view_as(x)


AUGMENTATIONS: dict[str, Any] = {
    "turn": ElectrodeRotation,
    "shift": ElectrodeShift,
    "gain": RandomGain,
    "noise": GaussianNoise,
    "drop_channels": ChannelDropout,
    "mask_time": TimeMask,
    "stretch_time": TimeStretch,
}


def resolve_augmentations(augment: Any) -> list[Any]:
    """Validate the `augment` setting, and fill in default options.

    Args:
        augment: None, one augmentation, or a sequence of them. Each is a name in `AUGMENTATIONS`, a mapping
            {name: options}, or a user-defined function or module.

    Returns:
        A list with {name: all options} for each built-in augmentation. User-defined ones are unchanged.
    """
    if augment is None:
        return []
    is_list = isinstance(augment, Sequence) and not isinstance(augment, str)
    resolved = []
    for item in augment if is_list else [augment]:
        if callable(item):
            resolved.append(item)
            continue
        for name, options in parse_specs(item, "augmentation"):
            if name not in AUGMENTATIONS:
                raise unknown_name_error("augmentation", name, AUGMENTATIONS)
            check_options(name, AUGMENTATIONS[name], options, supplied=["layout"])
            resolved.append({name: get_defaults(AUGMENTATIONS[name]) | options})
    return resolved


def build_augmenter(augment: Any, layout: Layout, include_shifts: bool = True) -> nn.Sequential:
    """Build a module that applies the augmentations in order.

    Args:
        augment: The augmentations, in any form that `resolve_augmentations` accepts.
        layout: The electrode layout of the windows.
        include_shifts: Whether to include electrode rotations and shifts. Those of size zero are skipped.

    Returns:
        A module that maps (batch, ..., channels, time) to the same shape.
    """
    modules: list[nn.Module] = []
    for item in resolve_augmentations(augment):
        if not isinstance(item, Mapping):
            modules.append(_CustomAugmentation(item))
            continue
        ((name, options),) = item.items()
        module_class = AUGMENTATIONS[name]
        if issubclass(module_class, _ElectrodeDisplacement):
            displacement = module_class(layout, **options)
            if include_shifts and any(displacement.stds):
                modules.append(displacement)
        else:
            modules.append(module_class(**options))
    return nn.Sequential(*modules)
