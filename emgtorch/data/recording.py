"""`Recording`, a multichannel signal with its sampling rate, channel names, units and events."""

import fnmatch
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from emgtorch.data.channel_names import default_channel_names, find_name_indices, make_unique
from emgtorch.data.disk_signal import DiskSignal, load_into_memory, time_chunks
from emgtorch.data.provenance import Decision
from emgtorch.data.units import conversion_factor
from emgtorch.errors import EmgtorchError, pluralise, warn
from emgtorch.functional.inputs import Signal, as_float
from emgtorch.options.validation import check_positive
from emgtorch.runtime.completion import DocumentedMembers

if TYPE_CHECKING:
    import pandas as pd

RATE_TOLERANCE = 0.01
"""Two sampling rates count as equal if their relative difference is below this."""
# Sample positions are rounded to the inverse of this, so that a sample's time selects it exactly.
_POSITION_RESOLUTION = 1e4
_MAX_CHANNELS_IN_REPR = 4

Selection = str | int | Sequence[str | int]
"""One or several channel names or glob patterns."""


class Event(NamedTuple):
    """An event marker in a recording.

    Attributes:
        time: The onset, in seconds from the first sample.
        duration: The duration in seconds, or 0 for an instant.
        label: The marker's text.

    Example:
        >>> Event(time=1.5, duration=2.0, label="grip").label
        'grip'
    """

    time: float
    duration: float
    label: str


@dataclass(frozen=True, eq=False, repr=False)
class Recording(DocumentedMembers):
    """A multichannel signal at one sampling rate, with its channel names, units and events.

    `emgtorch.read` returns one. Missing samples are NaN. A recording is immutable: its methods return copies.

    Args:
        signal: A tensor or array of shape (channels, time), or (time,) for one channel.
        fs: The sampling rate in Hz.
        channels: The channel names. The default is "ch1", "ch2" and so on.
        units: Each channel's unit, such as "mV". The default is unknown.
        labels: The label of each sample, of shape (time,).
        events: The event markers.
        others: Recordings from the same file at other sampling rates or from other sensors.
        source: The file name or description that messages use.
        guesses: Notes on what a reader inferred.
        channel_types: Each channel's type, such as "emg", "eeg" or "force". The default is unknown.
        provenance: The decisions that were made in reading the file.

    Example:
        >>> import emgtorch, torch
        >>> recording = emgtorch.Recording(torch.randn(2, 4000), 1000.0, ["biceps", "triceps"])
        >>> recording
        <Recording the array: 2 channels (biceps, triceps), 4 s at 1000 Hz>
        >>> recording.pick("bi*").between(1.0, 1.5).signal.shape
        torch.Size([1, 500])
        >>> recording.renamed({"biceps": "BB"}).channels
        ['BB', 'triceps']
    """

    signal: Tensor
    """The samples, (channels, time). For a large data set they stay on disk until they are used."""
    fs: float
    """The sampling rate in Hz."""
    channels: list[str] = field(default_factory=list)
    """The channel names."""
    units: list[str] = field(default_factory=list)
    """Each channel's unit, or "" if it is unknown."""
    labels: np.ndarray | None = None
    """The label of each sample, (time,), if the file has a label column."""
    events: list[Event] = field(default_factory=list)
    """The event markers."""
    others: list["Recording"] = field(default_factory=list)
    """The file's other signals, which have another sampling rate or come from other sensors."""
    source: str = "the array"
    """The file name or description that messages use."""
    guesses: list[str] = field(default_factory=list)
    """What the reader inferred, each with the setting that overrides it."""
    former_names: list[str] = field(default_factory=list)
    """The channel names of emgtorch 0.1, which saved models and `channels` may still use."""
    unscreened: "Recording | None" = None
    """If any channels were dropped, the recording with them. Models and `pick` can still select those."""
    channel_types: list[str] = field(default_factory=list)
    """Each channel's type, such as "emg" or "eeg", or "" if it is unknown."""
    provenance: list[Decision] = field(default_factory=list)
    """How the sampling rate, the channels' types and the layout were decided, and from what evidence."""
    subject: str = ""
    """The person who was recorded, if the file says."""

    _internal_members = frozenset(
        [
            "former_names",
            "unscreened",
            "subject",
            "at_rate_of",
            "rows_of",
            "samples_of",
            "factors_to",
            "matching",
            "without",
            "holders",
        ]
    )

    if TYPE_CHECKING:  # The constructor accepts more types than the fields hold after `__post_init__`.

        def __init__(
            self,
            signal: Signal,
            fs: float,
            channels: Sequence[str] = ...,
            units: Sequence[str] = ...,
            labels: np.ndarray | None = None,
            events: list[Event] = ...,
            others: list["Recording"] = ...,
            source: str = ...,
            guesses: list[str] = ...,
            former_names: Sequence[str] = ...,
            unscreened: "Recording | None" = None,
            channel_types: Sequence[str] = ...,
            provenance: list[Decision] = ...,
            subject: str = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        check_positive(fs=self.fs)
        signal = as_float(self.signal)
        signal = signal[None] if signal.ndim == 1 else signal
        names = self.channels or default_channel_names(len(signal) if signal.ndim else 0)
        is_transposed = signal.ndim == 2 and not self.channels and len(signal) > signal.shape[1]
        if signal.ndim != 2 or is_transposed or len(names) != len(signal):
            count = f" with {pluralise(len(names), 'channel')}" if self.channels else ""
            raise EmgtorchError(f"{self.source}: expected (channels, time){count}, not {tuple(signal.shape)}")
        if signal.numel() == 0:
            raise EmgtorchError(f"{self.source}: there are no samples")
        units = list(self.units) or [""] * len(names)
        former_names = make_unique(self.former_names) if len(self.former_names) == len(names) else []
        has_types = len(self.channel_types) == len(names)
        normalised: dict[str, Any] = {
            "signal": signal,
            "fs": float(self.fs),
            "channels": make_unique(names),
            "units": units,
            "former_names": former_names,
            "channel_types": list(self.channel_types) if has_types else [""] * len(names),
        }
        for name, value in normalised.items():
            object.__setattr__(self, name, value)

    @property
    def duration(self) -> float:
        """The duration in seconds."""
        return self.signal.shape[1] / self.fs

    def _samples_between(self, start: float, stop: float) -> tuple[int, int]:
        """Convert an interval in seconds to a non-empty range of sample indices, (start, stop)."""
        length = self.signal.shape[1]
        first = min(round(start * self.fs), length - 1)
        return first, max(first + 1, round(min(stop * self.fs, length)))

    def between(self, start: float, stop: float) -> "Recording":
        """Crop the recording to a time interval.

        Args:
            start: The start, in seconds from the first sample.
            stop: The end, in seconds from the first sample.

        Returns:
            A `Recording` of at least one sample, without labels, events or other signals.
        """
        samples = self.signal[:, slice(*self._samples_between(start, stop))]
        unscreened = self.unscreened and self.unscreened.between(start, stop)
        return replace(self, signal=samples, labels=None, events=[], others=[], unscreened=unscreened)

    def at(self, times: Tensor) -> Tensor:
        """Sample the signal at arbitrary times, by linear interpolation.

        Args:
            times: Times in seconds from the first sample, of shape (n,).

        Returns:
            The values, of shape (channels, n). They are NaN more than one sample past the end.

        Example:
            >>> import emgtorch, torch
            >>> emgtorch.Recording(torch.tensor([0.0, 4.0, 8.0]), fs=2.0).at(torch.tensor([0.25]))
            tensor([[2.]])
        """
        last = self.signal.shape[1] - 1
        position = (times.double() * self.fs * _POSITION_RESOLUTION).round() / _POSITION_RESOLUTION
        before = position.floor().long().clamp(0, last)
        after = position.ceil().long().clamp(0, last)
        values = torch.empty(len(self.signal), len(times), dtype=self.signal.dtype)
        for chunk in time_chunks(self.signal):
            if (in_chunk := (before >= chunk.start) & (before < chunk.stop)).any():
                signal = load_into_memory(self.signal[:, chunk.start : chunk.stop + 1]).cpu()
                lower, upper = (signal[:, samples[in_chunk] - chunk.start] for samples in (before, after))
                values[:, in_chunk] = lower.lerp(upper, position[in_chunk].frac().to(signal.dtype))
        return values.masked_fill(position > last + 1, torch.nan)

    def at_rate_of(self, other: "Recording", start: float = 0.0, stop: float = math.inf) -> "Recording":
        """Interpolate the signal at the sample times of `other`, from `start` to `stop` seconds."""
        if (self.fs, self.signal.shape[1]) == (other.fs, other.signal.shape[1]):
            return self if (start, stop) == (0, math.inf) else self.between(start, stop)
        times = torch.arange(*other._samples_between(start, stop), dtype=torch.float64) / other.fs  # noqa: SLF001
        return Recording(self.at(times), other.fs, self.channels, self.units, source=self.source)

    def quality(self) -> "pd.DataFrame":
        """Assess the signal quality of each channel.

        Returns:
            A table with one row per channel. The column "faults" holds "", or some of "flat", "gaps",
            "clipped", "hum" (power-line interference), "motion", "ECG", "bridged" and "not EMG". The column
            "advice" says what to do. The other columns are the underlying measures, which are NaN where they
            do not apply. EMG's own checks skip the channels of another type, such as EEG.

        Example:
            >>> import emgtorch, torch
            >>> signal = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
            >>> signal[1] = 0
            >>> emgtorch.Recording(signal, 1000.0).quality()["faults"].tolist()
            ['', 'flat']
        """
        from emgtorch.data.quality import measure_quality  # pandas and scipy load slowly.

        return measure_quality(self.signal, self.fs, self.channels, self.units, types=self.channel_types)

    def rows_of(self, channels: Sequence[str]) -> list[int] | None:
        """Return the row index of each named channel, ignoring case. None if one is missing."""
        return find_name_indices(channels, self.channels) or find_name_indices(channels, self.former_names)

    def samples_of(self, channels: Sequence[str], units: Sequence[str]) -> Tensor:
        """Return the named channels, (channels, time), converted to these units where both are known."""
        if (self.channels, self.units) == (channels, units):
            return self.signal
        rows = self.rows_of(channels)
        if rows is None:
            missing = [name for name in channels if self.rows_of([name]) is None]
            raise EmgtorchError(
                f"{self.source}: the model needs the channels {missing}; it has {self.channels}"
            )
        samples = self.signal[rows]
        factors = self.factors_to(rows, units)
        if isinstance(samples, DiskSignal):
            return samples.scaled(factors)
        return samples * samples.new_tensor(factors)[:, None]

    def factors_to(self, rows: Sequence[int], units: Sequence[str]) -> list[float]:
        """Return the scale factor that converts each row to the corresponding unit."""
        factors = []
        for row, unit in zip(rows, units, strict=True):
            factor = conversion_factor(self.units[row], unit)
            if factor is None:
                raise EmgtorchError(
                    f"{self.source} has {self.channels[row]} in {self.units[row]}, which cannot become {unit}"
                )
            factors.append(factor)
        return factors

    def matching(self, wanted: str | int) -> list[int]:
        """Return the rows that `wanted` names exactly, or else as a glob pattern, or else as their type."""
        for names in self.channels, self.former_names:
            if str(wanted) in names:
                return [names.index(str(wanted))]
        pattern = str(wanted).lower()
        for names in self.channels, self.former_names:
            if rows := [k for k, name in enumerate(names) if fnmatch.fnmatchcase(name.lower(), pattern)]:
                return rows
        return [k for k, channel_type in enumerate(self.channel_types) if pattern and channel_type == pattern]

    def _with_rows(self, rows: Sequence[int], **changes: Any) -> "Recording":
        """Return a copy with only these rows of the signal and of its per-channel metadata."""
        for name in "channels", "units", "former_names", "channel_types":
            changes[name] = [getattr(self, name)[row] for row in rows if getattr(self, name)]
        return replace(self, signal=self.signal[list(rows)], **changes)

    def without(self, rows: Collection[int]) -> "Recording":
        """Drop these rows, and keep the complete recording in `unscreened`."""
        remaining = [row for row in range(len(self.channels)) if row not in rows]
        return self._with_rows(remaining, unscreened=self.unscreened or replace(self, others=[]))

    def renamed(self, names: Sequence[str] | Mapping[str, str]) -> "Recording":
        """Rename the channels.

        Args:
            names: A new name for every channel, or {old name: new name} for some.

        Returns:
            A `Recording` with the same samples.

        Raises:
            EmgtorchError: If the number of names is wrong, or if an old name does not exist.
        """
        unscreened = self.unscreened or self
        if not isinstance(names, Mapping):
            target = unscreened if len(names) == len(unscreened.channels) else self
            if len(names) != len(target.channels):
                raise EmgtorchError(
                    f"{self.source}: channel_names has {pluralise(len(names), 'name')}, "
                    f"but its channels are {self.channels}"
                )
            names = dict(zip(target.channels, names, strict=True))
        mapping = {str(old): str(name) for old, name in names.items()}
        if unknown_names := [old for old in mapping if old not in unscreened.channels]:
            raise EmgtorchError(
                f"{self.source}: channel_names has {unknown_names}, but its channels are {self.channels}"
            )

        def rename(recording: Recording) -> Recording:
            return replace(
                recording,
                channels=[mapping.get(name, name) for name in recording.channels],
                former_names=recording.channels,
            )

        return replace(rename(self), unscreened=self.unscreened and rename(self.unscreened))

    def holders(self) -> list["Recording"]:
        """Return the recordings in which to search for a channel, in order of preference."""
        recordings = [self, *self.others]
        return recordings + [recording.unscreened for recording in recordings if recording.unscreened]

    def pick(self, channels: Selection, fs: float | None = None) -> "Recording":
        """Select channels, from this recording or from its `others`.

        Args:
            channels: Channel names, glob patterns such as "EMG*", or types such as "eeg".
            fs: The sampling rate in Hz to prefer if the names match at several. Without it, a warning says
                which was used.

        Returns:
            A `Recording` of those channels, in the requested order.

        Raises:
            EmgtorchError: If a name matches no channel, or if the channels differ in sampling rate.
        """
        patterns = [channels] if isinstance(channels, str | int) else list(channels)
        groups = [self, *self.others]
        if not any(all(group.matching(pattern) for pattern in patterns) for group in groups):
            # Search the channels that screening dropped too.
            groups = [group.unscreened or group for group in groups]
        for pattern in patterns:
            if not any(group.matching(pattern) for group in groups):
                available = ", ".join(name for group in groups for name in group.channels)
                raise EmgtorchError(f"{self.source}: no channel matches {pattern!r}; it has {available}")
        matches = [group for group in groups if all(group.matching(pattern) for pattern in patterns)]
        if not matches:
            raise EmgtorchError(
                f"{self.source}: {patterns} are sampled at different rates; read each as its own modality"
            )
        preferred = [group for group in matches if fs and abs(group.fs / fs - 1) < RATE_TOLERANCE]
        match, *alternatives = preferred or matches
        if rates := sorted({f"{group.fs:g}" for group in alternatives if group.fs != match.fs}):
            warn(
                f"{self.source}: {patterns} match at {match.fs:g} Hz, which is taken, "
                f"and at {' and '.join(rates)} Hz; choose with fs, or by name"
            )
        rows = list(dict.fromkeys(row for pattern in patterns for row in match.matching(pattern)))
        others = [replace(group, others=[]) for group in groups if group is not match]
        record = {"guesses": self.guesses, "provenance": self.provenance}
        return match._with_rows(rows, others=others, unscreened=None, **record)  # noqa: SLF001

    def __repr__(self) -> str:
        shown = self.channels
        if len(shown) > _MAX_CHANNELS_IN_REPR:
            shown = [*shown[: _MAX_CHANNELS_IN_REPR - 1], "..."]
        names = ", ".join(shown)
        return (
            f"<Recording {self.source}: {pluralise(len(self.channels), 'channel')} ({names}), "
            f"{self.duration:.4g} s at {self.fs:g} Hz>"
        )
