"""Per-channel reference levels for normalising EMG to a maximal voluntary contraction (MVC)."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from emgtorch.data.channel_names import can_match_by_position
from emgtorch.data.disk_signal import load_into_memory
from emgtorch.data.gaps import DEFAULT_FILL_MS, fill_gaps
from emgtorch.data.reading import read_with_default_rate
from emgtorch.data.recording import RATE_TOLERANCE, Recording
from emgtorch.errors import EmgtorchError
from emgtorch.features.mvc import MVCNormalisation
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.functional.envelope import sliding_sum
from emgtorch.options.validation import Spec, check_at_least, check_options, parse_specs

# The default window for each last envelope step. A smoothed envelope needs none. A rectified signal is not
# smoothed, and its highest sample is about five times its mean.
_ENVELOPE_WINDOWS_MS = {"rectify": 500.0, "linear_envelope": 0.0, "moving_rms": 0.0}
_RMS_WINDOW_MS = 250.0  # The default window if the steps make no envelope.
_EDGE_S = 0.2  # Filter transients can distort the signal this near to a recording's ends.
_SUBJECT = "{subject}"


def _mvc_step(recordings: Any = None, levels: Any = None, window_ms: float | None = None) -> None:
    """Declare the options of the step "mvc", before its recordings are measured."""


def last_envelope(steps: Iterable[Spec]) -> str | None:
    """Return the name of the last step that makes an envelope, or None if there is none."""
    names = [name for name, _ in parse_specs(steps, "preprocessing step") if name in _ENVELOPE_WINDOWS_MS]
    return names[-1] if names else None


def _matching_samples(recording: Recording, reference: Recording) -> Tensor:
    """Return an MVC recording's samples (channels, time), in the reference's channels and units.

    Gaps of a few samples are interpolated, or a wireless link's losses could leave no window to measure.
    """
    matches = [group for group in recording.holders() if group.rows_of(reference.channels) is not None]
    group = matches[0] if matches else recording
    by_position = not matches and can_match_by_position(reference.channels, group.channels)
    names = group.channels if by_position else reference.channels
    if group.rows_of(names) is None:
        raise EmgtorchError(
            f"{recording.source}: an MVC needs the channels {reference.channels}; it has {group.channels}"
        )
    if abs(group.fs / reference.fs - 1) > RATE_TOLERANCE:
        raise EmgtorchError(
            f"{recording.source}: this MVC is at {group.fs:g} Hz, and the signal at {reference.fs:g} Hz"
        )
    filled, _ = fill_gaps(group, DEFAULT_FILL_MS)
    return load_into_memory(filled.samples_of(names, reference.units)).detach().cpu()


def _is_near_gap(amplitude: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Flag the samples (channels, time) that are missing, or at which the steps respond to a gap."""
    n_after = math.ceil(preprocessing.settling_s * preprocessing.fs_out)
    n_before = math.ceil(preprocessing.anticipation_s * preprocessing.fs_out)
    is_missing = (~amplitude.isfinite()).float()
    return sliding_sum(pad(is_missing, (n_after, n_before)), n_after + 1 + n_before) > 0


def _highest_means(
    recording: Recording, preprocessing: Preprocessing, window_ms: float, reference: Recording
) -> Tensor:
    """Compute each channel's highest mean (channels,) of the envelope over a window that no gap affects.

    It is minus infinity for a channel that has no such window.
    """
    amplitude = preprocessing.start()(_matching_samples(recording, reference))
    n_samples = amplitude.shape[1]
    width = max(1, round(window_ms * preprocessing.fs_out / 1000))
    if n_samples < width:
        raise EmgtorchError(
            f"{recording.source}: this MVC is shorter than its window of {window_ms:g} ms; "
            "record a longer one, or lower the option window_ms of mvc"
        )
    amplitude = amplitude.masked_fill(_is_near_gap(amplitude, preprocessing), -torch.inf)
    # A short recording keeps at least its middle half, and one window.
    edge = min(round(_EDGE_S * preprocessing.fs_out), n_samples // 4, (n_samples - width) // 2)
    return sliding_sum(amplitude[:, edge : n_samples - edge], width).amax(1) / width


def compute_mvc_levels(
    sources: Sequence[Any], steps: Sequence[Spec], reference: Recording, window_ms: float
) -> list[float]:
    """Compute each channel's highest amplitude in any of the MVC recordings.

    Args:
        sources: The MVC recordings, in any form that `read` accepts.
        steps: The preprocessing steps that precede the normalisation.
        reference: A recording with the channels, units and sampling rate that the levels are for.
        window_ms: The amplitude is the mean over this window of the envelope that the steps produce. If they
            produce none, it is the RMS over this window.

    Returns:
        One level for each channel of `reference`.
    """
    if not sources:
        raise EmgtorchError("an MVC needs one or more recordings")
    if last_envelope(steps) is None:
        steps = [*steps, {"moving_rms": {"window_ms": window_ms}}]
        window_ms = 0
    preprocessing = Preprocessing(steps, reference.fs, reference.channels)
    recordings = [read_with_default_rate(source, reference.fs) for source in sources]
    means = [_highest_means(recording, preprocessing, window_ms, reference) for recording in recordings]
    levels = torch.stack(means).amax(0).tolist()
    by_channel = list(zip(reference.channels, levels, strict=True))
    files = ", ".join(dict.fromkeys(recording.source for recording in recordings))
    if interrupted := [name for name, level in by_channel if level == -math.inf]:
        needed_s = preprocessing.settling_s + window_ms / 1000 + preprocessing.anticipation_s
        raise EmgtorchError(
            f"{files}: the MVC has too many gaps in {interrupted}, as these steps need over {needed_s:.2f} s "
            "without one; record it again, or leave those channels out"
        )
    if silent := [name for name, level in by_channel if not level > 0]:
        raise EmgtorchError(
            f"{files}: the MVC has no signal in {silent}; record it again, or leave those channels out"
        )
    return levels


def _as_list(sources: Any) -> list[Any]:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _names_subject(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and _SUBJECT in os.fspath(source)


def depends_on_subject(steps: Iterable[Spec] | Spec) -> bool:
    """Return whether an "mvc" step has other recordings or levels for each subject."""
    return any(
        isinstance(options.get("levels"), Mapping)
        or any(map(_names_subject, _as_list(options.get("recordings"))))
        for name, options in parse_specs(steps, "preprocessing step")
        if name == "mvc"
    )


def _resolve_step(
    options: Mapping[str, Any], earlier: Sequence[Spec], reference: Recording, sources: Any, subject: str
) -> dict[str, Any]:
    """Return the options of one "mvc" step, with one subject's levels. See `resolve_mvc_levels`."""
    check_options("mvc", _mvc_step, options)
    envelope = last_envelope(earlier)
    window_ms = options.get("window_ms")
    if window_ms is None:
        window_ms = _ENVELOPE_WINDOWS_MS[envelope] if envelope else _RMS_WINDOW_MS
    check_at_least(0, window_ms=window_ms)
    if not math.isfinite(window_ms):
        raise EmgtorchError(f"mvc: window_ms must be finite, not {window_ms}")
    # Levels that were measured at a single sample, as in older models, must be measured so again.
    if window_ms == 0 and envelope in (None, "rectify") and "levels" not in options:
        raise EmgtorchError("mvc: window_ms can be 0 only after linear_envelope or moving_rms; try 500")
    if sources is None:
        if not subject and depends_on_subject([{"mvc": options}]):
            raise EmgtorchError(
                "mvc differs by subject, but this recording has none; name its own MVC recording or levels"
            )
        sources = options.get("recordings")
    if sources is None:
        if isinstance(options.get("levels"), Mapping):
            return MVCNormalisation(options["levels"], options.get("window_ms")).for_subject(subject).options
        return dict(options)
    files = [
        os.fspath(source).replace(_SUBJECT, subject) if subject and _names_subject(source) else source
        for source in _as_list(sources)
    ]
    return MVCNormalisation(compute_mvc_levels(files, earlier, reference, window_ms), window_ms).options


def resolve_mvc_levels(
    steps: Iterable[Spec], reference: Recording, sources: Any = None, subject: str = ""
) -> list[Spec]:
    """Replace the recordings of each "mvc" preprocessing step by the levels that are measured from them.

    Args:
        steps: The preprocessing steps.
        reference: A recording with the channels, units and sampling rate that the levels are for.
        sources: One MVC recording or a list of them, which overrides the step's `recordings` and `levels`.
        subject: The value of "{subject}" in file names, and the key in `levels` that are given by subject.

    Returns:
        The steps, each as {name: options}.
    """
    resolved: list[Spec] = []
    for name, options in parse_specs(steps, "preprocessing step"):
        if name == "mvc":
            options = _resolve_step(options, resolved, reference, sources, subject)
        resolved.append({name: options})
    return resolved


def resolve_mvc_for_subjects(
    steps: Sequence[Spec], reference: Recording, subjects: Sequence[str]
) -> list[Spec]:
    """Like `resolve_mvc_levels`, but give several subjects' own MVCs as the levels {subject: levels}.

    `Filters.select_subject` then chooses among them for each recording.
    """
    if len(subjects) == 1 or not depends_on_subject(steps):
        return resolve_mvc_levels(steps, reference, subject=subjects[0])
    by_subject = {
        subject: parse_specs(resolve_mvc_levels(steps, reference, subject=subject), "")
        for subject in subjects
    }
    resolved: list[Spec] = []
    for k, (name, options) in enumerate(by_subject[subjects[0]]):
        if name == "mvc" and "levels" in options:
            options = options | {
                "levels": {subject: by_subject[subject][k][1]["levels"] for subject in subjects}
            }
        resolved.append({name: options})
    return resolved
