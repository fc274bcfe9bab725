"""Printing the signal-quality problems of one or many recordings, each with a remedy."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from emgtorch.data.labels import natural_sorted
from emgtorch.data.quality import Finding, group_by_fault, measure_quality
from emgtorch.data.recording import Recording
from emgtorch.errors import pluralise

_EMPTY_END = "empty last rows"
_EMPTY_END_ADVICE = "another column may be longer; if not, the recording was cut short"


class _Case(NamedTuple):
    """A finding in one recording, with the quality table of the channels that it names."""

    recording: Recording
    finding: Finding
    quality: pd.DataFrame


def _findings(quality: pd.DataFrame) -> list[Finding]:
    """List the faults in a quality table, and the missing values at the end, which are not gaps."""
    findings = group_by_fault(quality)
    if channels := list(quality.index[(quality.missing > 0) & (quality.gaps == 0)]):
        findings.append(Finding(_EMPTY_END, channels, _EMPTY_END_ADVICE))
    return findings


def _describe_extent(fault: str, cases: Sequence[_Case]) -> str:
    """Say how much of the signal a dropout takes, as the start of its advice. Other faults get ""."""
    quality = pd.concat([case.quality for case in cases])
    if fault in ("gaps", _EMPTY_END):
        return f"{pluralise(quality.missing.sum(), 'missing value')}; "
    if fault == "flat" and quality.flat_s.max() > 0:
        return f"constant for up to {quality.flat_s.max():.1f} s; "
    return ""


def show_faults(recordings: Sequence[Recording], other_sensors: Sequence[Recording] = ()) -> None:
    """Print a line for each type of signal fault, with the affected channels and a remedy.

    Args:
        recordings: The EMG recordings.
        other_sensors: Recordings of other modalities, to which the EMG-specific checks do not apply.
    """
    cases_by_fault: dict[str, list[_Case]] = {}
    all_recordings = [*recordings, *other_sensors]
    for k, recording in enumerate(all_recordings):
        is_emg = k < len(recordings)
        quality = measure_quality(
            recording.signal,
            recording.fs,
            recording.channels,
            recording.units,
            is_emg,
            recording.channel_types,
        )
        for finding in _findings(quality):
            case = _Case(recording, finding, quality[quality.index.isin(finding.channels)])
            cases_by_fault.setdefault(finding.fault, []).append(case)
    for fault, cases in cases_by_fault.items():
        channels = natural_sorted(name for case in cases for name in case.finding.channels)
        example = cases[0]
        location = ""
        if len(all_recordings) > 1:
            location = (
                f" (in {len(cases)} of {len(all_recordings)} recordings, such as {example.recording.source})"
            )
        advice = _describe_extent(fault, cases) + example.finding.remedy
        print(f"Look at: {fault} in {', '.join(channels)}{location}: {advice}")
    if not cases_by_fault:
        print("Found no fault in any channel.")
