"""Onset and offset detection, for the first contraction and its transient, or for all contractions."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from emgtorch.errors import EmgtorchError
from emgtorch.functional.envelope import sliding_sum
from emgtorch.functional.garch import fit_garch, garch_variance
from emgtorch.functional.inputs import Signal, as_signal, centre, mask_nonfinite, safe_ratio
from emgtorch.options.validation import check_at_least, check_positive, unknown_name_error

# Settings of `find_contraction`.
_SMOOTHING_S = 0.025
_MIN_DURATION_S = 0.1  # A shorter burst is a twitch or an artefact.
_MIN_ACTIVE_FRACTION = 0.9  # Of the minimum duration, the fraction that must exceed the threshold.
_MIN_LOG_RISE = math.log(1.3)  # The rise in log amplitude from rest to contraction.
_STEADY_FRACTION = 0.9  # The transient ends at this fraction of the contraction's median amplitude.
_MIN_RELATIVE_AMPLITUDE = 1e-6  # As a fraction of the peak. It keeps the logarithm finite.
_MAD_TO_STD = 1.4826  # The standard deviation of a Gaussian, divided by its median absolute deviation.
_REST_RANGE_STD = 2  # Rest extends this many standard deviations above its median.
_WARMUP_DIVISOR = 50  # The GARCH variance warms up on the first 1/50 of the recording.
_WARMUP_REPEATS = 25
_MIN_DURATION_SAMPLES = 8  # These two minimum lengths take over at low sampling rates.
_MIN_SMOOTHING_SAMPLES = 2

# Settings of `find_contractions`.
_DETECTION_WINDOW_S = 0.1  # The moving average in which contractions are detected.
_TIMING_WINDOW_S = 0.02  # The moving average in which their onsets and offsets are located.
_MIN_DETECTION_SAMPLES = 5  # These two minimum lengths take over at low sampling rates.
_MIN_TIMING_SAMPLES = 3
_REST_QUANTILE = 0.1  # A channel's resting level is this quantile of its amplitude.
_SILENT_REST_FRACTION = 0.01  # For a sensor that rests at exactly 0, rest is this fraction of the peak.
_EDGE_FRACTION = 0.25  # Onset and offset reach at least this fraction of the contraction's median.
_MAX_ENVELOPE_STEP = 0.15  # An envelope's mean step is below this fraction of its mean absolute deviation.
_MAX_DEAD_RANGE = 2.5  # In ADC counts. A dead channel varies by at most one count either way.


class Contraction(NamedTuple):
    """The first contraction of each recording, as `find_contraction` returns it.

    All fields are int64 sample indices. They are -1 for a recording in which no contraction follows rest.

    Attributes:
        onset: The first sample of the contraction, of shape (...).
        steady: The end of the transient, of shape (...). There the amplitude first reaches 90% of the
            contraction's median.
        end: The first sample after the contraction, of shape (...), or the recording's length if the
            contraction lasts to the end.
    """

    onset: Tensor
    steady: Tensor
    end: Tensor


def _trailing_mean(x: Tensor, width: int) -> Tensor:
    """Compute a moving average of (rows, time) that ends at each sample, with reflection at the start."""
    return avg_pool1d(pad(x[:, None], (width - 1, 0), mode="reflect"), width, 1)[:, 0]


def _garch_amplitude(x: Tensor) -> Tensor:
    """Compute the conditional standard deviation (..., time) of a GARCH(1,1) fit to the signal."""
    # The fit is to the signal itself, because AR residuals would lose much of what separates EMG from noise.
    fit = fit_garch(x)
    # h starts at the mean variance of rest and contraction, so it needs a warm-up on resting signal.
    n_warmup = max(1, x.shape[-1] // _WARMUP_DIVISOR)
    extended = torch.cat([x[..., :n_warmup].tile(_WARMUP_REPEATS), x], -1)
    h = garch_variance(extended, fit.omega, fit.alpha, fit.beta)
    return h[..., _WARMUP_REPEATS * n_warmup :].sqrt()


def otsu_threshold(values: Tensor) -> Tensor:
    """Find the threshold that best splits each row into two classes: (rows, n) -> (rows, 1)."""
    ordered = centre(values).sort().values
    n = values.shape[-1]
    n_below = torch.arange(1, n, device=values.device)
    best = (ordered.cumsum(-1)[:, :-1].square() / n_below / (n - n_below)).argmax(-1, keepdim=True)
    return ordered.gather(-1, best) + values.mean(-1, keepdim=True)


def _median_where(mask: Tensor, values: Tensor) -> Tensor:
    """Compute the median over time of the masked values, as (rows, 1). It is NaN for an empty mask."""
    return torch.where(mask, values, torch.nan).nanmedian(-1, keepdim=True).values


def find_contraction(x: Signal, fs: float, method: Literal["iemg", "garch"] = "iemg") -> Contraction:
    """Find the onset, the end of the transient and the end of the first contraction in each recording.

    The recording must start at rest, and no threshold needs to be set. The amplitude is summed over channels
    and averaged over 25 ms. Otsu's threshold on its logarithm separates rest from contraction. From the first
    100 ms above that threshold, the onset is traced back to where the amplitude left the range of rest.

    Args:
        x: Recordings (..., channels, time) of at least 200 ms, in any unit.
        fs: The sampling rate, in Hz.
        method: The measure of amplitude. "iemg" is the rectified signal, and "garch" is the conditional
            standard deviation of a GARCH(1,1) fit.

    Returns:
        A `Contraction` of the sample indices onset (...), steady (...) and end (...). They are -1 where no
        contraction was found.

    Raises:
        EmgtorchError: If `method` is unknown, or `x` is too short or has no channel axis.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = torch.randn(4, 3000, generator=torch.Generator().manual_seed(0))
        >>> x[:, 1000:2000] *= 10
        >>> contraction = F.find_contraction(x, fs=1000.0)
        >>> round(int(contraction.onset), -2), round(int(contraction.end), -2)
        (1000, 2000)
    """
    if method not in ("iemg", "garch"):
        raise unknown_name_error("onset method", method, ["iemg", "garch"])
    check_positive(fs=fs)
    min_samples = max(_MIN_DURATION_SAMPLES, round(_MIN_DURATION_S * fs))
    x = as_signal(x, 2 * min_samples, f"onset detection at {fs:g} Hz").detach()
    if x.ndim < 2:
        raise EmgtorchError(f"onset detection takes (..., channels, time), not {tuple(x.shape)}")
    shape = x.shape[:-2]
    length = x.shape[-1]
    x = centre(mask_nonfinite(x.reshape(-1, *x.shape[-2:]))[0])
    magnitude = x.abs() if method == "iemg" else _garch_amplitude(x)
    amplitude = _trailing_mean(magnitude.sum(1), max(_MIN_SMOOTHING_SAMPLES, round(_SMOOTHING_S * fs)))
    level = safe_ratio(amplitude, amplitude.amax(-1, keepdim=True)).clamp_min(_MIN_RELATIVE_AMPLITUDE).log()

    # Find the first sustained crossing of the threshold, and the levels before it and in contraction.
    is_active = level > otsu_threshold(level)
    time = torch.arange(length, device=x.device)
    active_fraction = avg_pool1d(is_active[:, None].to(x.dtype), min_samples, 1)[:, 0]
    is_sustained = pad(active_fraction > _MIN_ACTIVE_FRACTION, (0, min_samples - 1)) & is_active
    crossing = is_sustained.int().argmax(-1, keepdim=True)
    before = time < crossing
    rest_level = _median_where(before, level)
    active_level = _median_where(is_active, level)
    rest_std = _MAD_TO_STD * _median_where(before & (level <= rest_level), rest_level - level)

    # The onset follows the last resting sample. The end begins the first sustained inactive period.
    onset = (time * (before & (level <= rest_level + _REST_RANGE_STD * rest_std))).amax(-1, keepdim=True) + 1
    steady = (~before & (level >= active_level + math.log(_STEADY_FRACTION))).int().argmax(-1, keepdim=True)
    has_ended = pad(active_fraction == 0, (0, min_samples - 1))
    end = torch.where(has_ended & (time > steady), time, length).amin(-1, keepdim=True)
    is_detected = (
        is_sustained.any(-1, keepdim=True)
        & (active_level - rest_level > _MIN_LOG_RISE)
        & (crossing >= min_samples // 2)
    )
    return Contraction(*(torch.where(is_detected, index, -1).view(shape) for index in (onset, steady, end)))


class Contractions(NamedTuple):
    """All contractions of one recording, in order of time, as `find_contractions` returns them.

    Attributes:
        onsets: The index of each contraction's first sample, as int64 of shape (contractions,).
        offsets: The index of the first sample after each contraction, as int64 of shape (contractions,).
    """

    onsets: Tensor
    offsets: Tensor


def _centred_mean(x: Tensor, width: int) -> Tensor:
    """Compute a centred moving average of (channels, time). An even `width` is increased by one."""
    half = width // 2
    time = torch.arange(x.shape[1])
    counts = (time + half + 1).clamp_max(len(time)) - (time - half).clamp_min(0)
    means = torch.empty_like(x)
    for row, mean in zip(x, means, strict=True):
        mean[:] = sliding_sum(pad(row, (half, half)), 2 * half + 1) / counts
    return means


def _remove_baseline(x: Tensor, width: int) -> Tensor:
    """Subtract a centred moving average of `width` samples from (channels, time)."""
    # Unlike the mean, the median is not moved by one huge sample, which would round away all the others.
    centred = x - x.median(1, keepdim=True).values
    return centred - _centred_mean(centred, width)


def _find_runs(mask: Tensor) -> list[tuple[int, int]]:
    """Return the start and stop index of each run of True in a 1-D mask."""
    edges = pad(mask.int(), (1, 1)).diff().nonzero()[:, 0].tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _relative_amplitude(amplitude: Tensor, rest: Tensor) -> Tensor:
    """Divide each channel's amplitude by its rest, and return the RMS (time,) of the top quarter."""
    ratios = safe_ratio(amplitude, rest)
    return ratios.topk(max(1, len(ratios) // 4), 0).values.square().mean(0).sqrt()


def _is_dead(x: Tensor) -> Tensor:
    """Flag the channels of (channels, time) that stay within one ADC count either way, unless all do."""
    steps = x.diff().abs()
    resolution = steps.masked_fill(steps == 0, torch.inf).amin(1)
    is_dead = x.amax(1) - x.amin(1) < _MAX_DEAD_RANGE * resolution
    return is_dead & ~is_dead.all()


def _resting_levels(
    amplitude: Tensor, is_flat: Tensor, is_near_gap: Tensor, stride: int, rise: float
) -> Tensor:
    """Estimate each channel's amplitude at rest.

    A flat segment is usually a dropout, and is ignored. But a sensor may also rest at exactly 0. Then flat
    segments recur, or no other segment is quiet, and the resting level is a small fraction of the peak.

    Args:
        amplitude: The smoothed amplitude (channels, time).
        is_flat: A mask (channels, time) of flat signal.
        is_near_gap: A mask (channels, time) of the samples near missing data.
        stride: The subsampling step for the quantile, in samples.
        rise: The minimum ratio of a contraction's amplitude to rest.

    Returns:
        The resting levels (channels, 1).
    """
    valid = amplitude.masked_fill(is_flat | is_near_gap, torch.nan)[:, ::stride]
    rest = valid.nanquantile(_REST_QUANTILE, 1, keepdim=True).nan_to_num(0)
    peak = amplitude.amax(1, keepdim=True)
    is_silent = is_flat & ~is_near_gap
    n_silent_runs = (pad(is_silent.int(), (1, 0)).diff() == 1).sum(1, keepdim=True)
    is_often_silent = is_silent.to(rest.dtype).mean(1, keepdim=True) >= _REST_QUANTILE
    rests_at_zero = is_often_silent & ((n_silent_runs > 1) | (peak < rise * rest))
    return torch.where(rests_at_zero, _SILENT_REST_FRACTION * peak, rest)


def find_contractions(
    x: Signal,
    fs: float,
    rise: float = 2.5,
    shortest_ms: float = 100.0,
    gap_ms: float = 150.0,
    least_share: float = 0.0,
) -> Contractions:
    """Find the onset and offset of every contraction in one recording.

    At least a tenth of the recording must be rest. Each channel's amplitude is divided by its resting level,
    and the most active quarter of the channels is used. So a muscle that lies under only a few of many
    electrodes is found too. A contraction must reach `rise` times the resting level, and lasts while it stays
    above `sqrt(rise)` times that level.

    Args:
        x: Raw EMG or envelopes, as (channels, time) or (time,), of at least 200 ms and in any unit. Missing
            samples count as rest.
        fs: The sampling rate, in Hz.
        rise: The minimum ratio of a contraction's peak amplitude to the resting level.
        shortest_ms: The minimum duration of a contraction after merging, in milliseconds.
        gap_ms: Contractions separated by less than this many milliseconds are merged.
        least_share: An amplitude below this fraction of the recording's maximum counts as rest.

    Returns:
        A `Contractions` tuple of the sample indices onsets (contractions,) and offsets (contractions,), on
        the CPU.

    Raises:
        EmgtorchError: If an option is out of range, or `x` is too short or has more than two axes.

    Example:
        >>> import torch
        >>> import emgtorch.functional as F
        >>> x = torch.randn(2, 5000, generator=torch.Generator().manual_seed(0))
        >>> x[0, 1000:2000] *= 10
        >>> x[1, 3000:3500] *= 10
        >>> onsets, offsets = F.find_contractions(x, fs=1000.0)
        >>> (torch.stack([onsets, offsets], 1) / 1000).round(decimals=1)  # In seconds.
        tensor([[1.0000, 2.0000],
                [3.0000, 3.5000]])
    """
    check_positive(fs=fs)
    check_at_least(1, rise=rise)
    check_at_least(0, shortest_ms=shortest_ms, gap_ms=gap_ms, least_share=least_share)
    detection_width = max(_MIN_DETECTION_SAMPLES, round(_DETECTION_WINDOW_S * fs))
    timing_width = max(_MIN_TIMING_SAMPLES, round(_TIMING_WINDOW_S * fs))
    x = as_signal(x, 2 * detection_width, f"finding contractions at {fs:g} Hz").detach().cpu()
    if x.ndim > 2:
        raise EmgtorchError(f"find_contractions takes one recording (channels, time), not {tuple(x.shape)}")
    x = torch.where(x.isfinite(), x, torch.nan).reshape(-1, x.shape[-1])
    is_missing = x.isnan()
    x = torch.where(is_missing, x.nanmedian(1, keepdim=True).values, x).nan_to_num(0)
    # An envelope is non-negative and changes slowly. Raw EMG is rectified about its drifting baseline.
    is_envelope = (x.amin(1) >= 0) & (x.diff().abs().mean(1) < _MAX_ENVELOPE_STEP * centre(x).abs().mean(1))
    magnitude = torch.where(is_envelope[:, None], x, _remove_baseline(x, 2 * detection_width)).abs()
    magnitude = magnitude.masked_fill(_is_dead(x)[:, None], 0)

    # Express the amplitude as a multiple of the resting level, in a long and a short moving average.
    amplitude = _centred_mean(magnitude, detection_width)
    is_near_gap = _centred_mean(is_missing.to(x.dtype), 3 * detection_width) > 0
    is_constant = _centred_mean(pad(x.diff().abs(), (1, 0)), detection_width) == 0
    is_flat = (amplitude == 0) | (is_constant & ~is_envelope[:, None])
    rest = _resting_levels(amplitude, is_flat, is_near_gap, max(1, detection_width // 2), rise)
    level = _relative_amplitude(amplitude, rest)
    fast_level = _relative_amplitude(_centred_mean(magnitude, timing_width), rest)

    spans: list[tuple[int, int]] = []
    for start, stop in _find_runs(level > max(math.sqrt(rise), least_share * float(level.max()))):
        if level[start:stop].max() < rise:
            continue
        # The long average widens a contraction, so trim it to where the short average is high too.
        edge_threshold = max((rise + math.sqrt(rise)) / 2, _EDGE_FRACTION * float(level[start:stop].median()))
        above_threshold = (fast_level[start:stop] > edge_threshold).nonzero()[:, 0]
        if len(above_threshold):
            start, stop = start + int(above_threshold[0]), start + int(above_threshold[-1]) + 1
        if spans and start - spans[-1][1] < gap_ms * fs / 1000:
            start = spans.pop()[0]
        spans.append((start, stop))
    long_spans = [span for span in spans if span[1] - span[0] >= shortest_ms * fs / 1000]
    return Contractions(*torch.tensor(long_spans, dtype=torch.long).reshape(-1, 2).T)
