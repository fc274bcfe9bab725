"""Reader for EDF and BDF files. edfio parses the header and annotations; the samples are memory-mapped."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emgtorch.data.channel_metadata import is_named_emg
from emgtorch.data.disk_arrays import DiskArray, Index, MappedStore, Store, decode_int24
from emgtorch.data.readers.base import Request, codes_to_events, reader
from emgtorch.data.readers.contents import Channel, FileContents
from emgtorch.data.readers.stated_types import find_type_in_text
from emgtorch.data.recording import Event
from emgtorch.runtime.optional_imports import import_optional

_TRIGGER_BITS = 0xFFFF  # The higher bits of BioSemi's Status channel are amplifier flags.
_HEADER_BYTES = 256  # The size of the file header, and of each signal's header.
# Sizes within a signal's header. Each field is stored for all signals before the next field starts.
_LABEL_BYTES = 16
_BYTES_BEFORE_COUNT = 216  # All fields before the number of samples per data record.
_COUNT_BYTES = 8
_ANNOTATION_LABELS = b"EDF Annotations", b"BDF Annotations"
_TRIGGER_LABELS = "status", "trigger"
# Types that may start a label in EDF+. Its "Temp" and "EP" are left out, as they also abbreviate muscles.
_TYPE_PREFIXES = "EEG", "ECG", "EOG", "EMG", "Resp"


@dataclass(frozen=True)
class _PhysicalSignal(Store):
    """One EDF signal, converted to its physical unit on reading: (digital + offset) * gain."""

    records: MappedStore
    """The signal's bytes (data records, samples per record, bytes per sample)."""
    gain: float
    offset: float

    def read(self, index: Index) -> np.ndarray:
        (time,) = index
        _, samples_per_record, sample_bytes = self.records.shape
        assert isinstance(time, slice)
        first_record = time.start // samples_per_record
        stored = self.records.read((slice(first_record, -(-time.stop // samples_per_record)),))
        digital = decode_int24(stored) if sample_bytes == 3 else np.ascontiguousarray(stored).view("<i2")
        first_sample = first_record * samples_per_record
        samples = digital.ravel()[time.start - first_sample : time.stop - first_sample]
        return (samples + self.offset) * self.gain


def _map_signals(request: Request, n_records: int, sample_bytes: int) -> Iterator[MappedStore]:
    """Memory-map each signal other than the annotations.

    Each data record holds a segment of every signal in turn, so a signal is a strided view of the file.

    Yields:
        A signal's bytes (data records, samples per record, bytes per sample).
    """
    with request.path.open("rb") as file:
        n_signals = int(file.read(_HEADER_BYTES)[-4:])
        header = file.read(n_signals * _HEADER_BYTES)
    count_fields = header[n_signals * _BYTES_BEFORE_COUNT :]
    sizes = [int(count_fields[k * _COUNT_BYTES : (k + 1) * _COUNT_BYTES]) for k in range(n_signals)]
    all_records = MappedStore.contiguous(
        request.path, (n_records, sum(sizes), sample_bytes), np.uint8, (1 + n_signals) * _HEADER_BYTES
    )
    for k, size in enumerate(sizes):
        if header[k * _LABEL_BYTES : (k + 1) * _LABEL_BYTES].strip() not in _ANNOTATION_LABELS:
            start = all_records.offset + sum(sizes[:k]) * sample_bytes
            shape = n_records, size, sample_bytes
            yield MappedStore(all_records.file, shape, all_records.dtype, start, all_records.strides)


def _compute_calibration(request: Request, signal: Any) -> tuple[float, float]:
    """Compute the gain and offset that convert a signal's digital values to its physical unit."""
    try:
        gain = (signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min)
        return gain, signal.physical_max / gain - signal.digital_max
    except (ZeroDivisionError, ValueError):
        request.warn(f"{signal.label} states no range, so it is read as the numbers that the file holds")
        return 1.0, 0.0


def _find_stated_types(signals: Sequence[Any], is_edf_plus: bool) -> list[str]:
    """Return each signal's type from its label in EDF+, as in "EMG chin", or else from its transducer."""
    transducers = {signal.transducer_type for signal in signals if not _is_trigger(signal)}
    types = []
    for signal in signals:
        prefix, _, specification = signal.label.partition(" ")
        has_prefix = is_edf_plus and prefix in _TYPE_PREFIXES and specification
        # A transducer that all signals share describes the device, and not what each of them measures.
        text = prefix if has_prefix else signal.transducer_type if len(transducers) > 1 else ""
        stated_type = find_type_in_text(text)
        # A motion sensor within an EMG unit is named after the unit, as in "EMG 1 Acc X".
        is_built_in = stated_type == "emg" and not is_named_emg(f"EMG {signal.label}")
        types.append("" if is_built_in else stated_type)
    return types


def _is_trigger(signal: Any) -> bool:
    return signal.label.strip().lower() in _TRIGGER_LABELS


@reader(".edf", ".bdf")
def read_edf(request: Request) -> FileContents:
    """Read an EDF or BDF file. Each channel keeps its sampling rate and unit, and triggers become events."""
    edfio = import_optional("edfio", "formats")
    is_bdf = request.path.suffix.lower() == ".bdf"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(Incomplete data record|header indicates [0-9]).*")
        file = (edfio.read_bdf if is_bdf else edfio.read_edf)(request.path, header_encoding="latin-1")
    # Older releases of edfio cannot tell whether an EDF+D file actually has gaps.
    if file.reserved.endswith("+D") and not getattr(file, "is_continuous", False):
        raise request.error("it is discontinuous (EDF+D); export each segment as its own file")
    channels = []
    events = [
        Event(annotation.onset, annotation.duration or 0.0, annotation.text)
        for annotation in file.annotations
    ]
    mapped_signals = _map_signals(request, file.num_data_records, 3 if is_bdf else 2)
    types = _find_stated_types(file.signals, file.reserved.startswith(("EDF+", "BDF+")))
    for signal, records, stated_type in zip(file.signals, mapped_signals, types, strict=True):
        fs = signal.sampling_frequency
        if _is_trigger(signal):
            events += codes_to_events(signal.digital.astype(np.int64) & _TRIGGER_BITS, fs)
            continue
        shape = (records.shape[0] * records.shape[1],)
        gain, offset = _compute_calibration(request, signal)
        store = _PhysicalSignal(records.file, shape, np.dtype(float), records, gain, offset)
        values = DiskArray.from_store(store)
        channels.append(Channel(signal.label, values, fs, signal.physical_dimension, type=stated_type))
    return FileContents(channels, events=sorted(events), type_source="the header's labels or transducers")
