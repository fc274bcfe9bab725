"""`emgtorch onsets`: detect the onset and offset of each contraction, and write them as a table."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
import torch

from emgtorch.cli.arguments import check_outputs, output_table, read_file
from emgtorch.cli.preprocessing import build_preprocessing, to_processed_recording, warn_about_offset
from emgtorch.data.envelopes import is_envelope
from emgtorch.data.recording import Recording
from emgtorch.errors import merge_file_warnings, warn
from emgtorch.functional.envelope import moving_rms
from emgtorch.functional.onset import find_contractions
from emgtorch.plotting import figures
from emgtorch.plotting.signal_figures import ContractionSpan, plot_contractions

# The resting level is estimated from the quietest 10% of a recording, so somewhat more must be rest.
_MAX_ACTIVE_FRACTION = 0.85
_RMS_WINDOW_MS = 50.0
_MIN_RAW_FS = 200  # Hz. A signal with a lower sampling rate is not treated as raw EMG.
# With --each-muscle, activity below this fraction of the peak counts as rest.
PER_CHANNEL_PEAK_FRACTION = 0.2
_PER_CHANNEL_STEPS = "{butterworth: {low: 20, zero_phase: true}}"  # Removes motion artefacts.


def _is_raw(recording: Recording) -> bool:
    """Return whether the recording is raw EMG rather than an envelope."""
    return recording.fs >= _MIN_RAW_FS and not is_envelope([recording.signal], recording.fs)


def _find_spans(recording: Recording, row: int | None, options: Namespace) -> list[ContractionSpan]:
    """Detect the contractions in channel `row`, or in all channels together if `row` is None."""
    signal = recording.signal if row is None else recording.signal[row]
    default_fraction = PER_CHANNEL_PEAK_FRACTION if options.each_muscle else 0.0
    peak_fraction = default_fraction if options.share is None else options.share
    bounds = find_contractions(
        signal, recording.fs, options.rise, options.shortest_ms, options.gap_ms, peak_fraction
    )
    spans = [
        ContractionSpan(first / recording.fs, last / recording.fs, row)
        for first, last in torch.stack(bounds, 1).tolist()
    ]
    location = recording.source if row is None else f"{recording.source}, {recording.channels[row]}"
    if not spans:
        warn(f"{location}: no contraction was found; the recording needs some rest, or a lower --rise")
    elif sum(span.offset - span.onset for span in spans) > _MAX_ACTIVE_FRACTION * recording.duration:
        are_channels_pooled = row is None and len(signal) > 1
        advice = "if the muscles take turns, add --each-muscle" if are_channels_pooled else "record some rest"
        warn(f"{location}: there is too little rest to estimate the resting level; {advice}")
    return spans


def _contraction_table(
    path: Path, recording: Recording, amplitude: torch.Tensor, spans: list[ContractionSpan], per_channel: bool
) -> pd.DataFrame:
    """Tabulate one file's contractions.

    Args:
        path: The file's path, for the first column.
        recording: The preprocessed recording.
        amplitude: Its envelope (channels, time), in the recording's units.
        spans: The contractions, with times in seconds.
        per_channel: Whether to add each contraction's channel, peak and mean amplitude, and unit.

    Returns:
        A table with one row per contraction.
    """
    times = pd.DataFrame([span[:2] for span in spans], columns=["onset_s", "offset_s"], dtype=float)
    table = times.assign(duration_s=times.offset_s - times.onset_s).round(4)
    if per_channel:
        rows = [span.row or 0 for span in spans]
        slices = [
            slice(round(span.onset * recording.fs), round(span.offset * recording.fs)) for span in spans
        ]
        bursts = [
            pd.Series(amplitude[row, samples].numpy()) for row, samples in zip(rows, slices, strict=True)
        ]
        table.insert(0, "channel", [recording.channels[row] for row in rows])
        table["peak"] = [float(f"{burst.max():.4g}") for burst in bursts]
        table["mean"] = [float(f"{burst.mean():.4g}") for burst in bursts]
        table["unit"] = [recording.units[row] for row in rows]
    table.insert(0, "file", str(path))
    return table


@merge_file_warnings()
def run(options: Namespace) -> None:
    """Write one row per contraction. Amplitudes come from the envelope, or else from a 50 ms moving RMS."""
    check_outputs(options)
    tables = []
    plotted = []
    for path in options.files:
        raw = read_file(path, options)
        uses_default_steps = options.each_muscle and options.preprocess is None and _is_raw(raw)
        defaults = {"preprocess": _PER_CHANNEL_STEPS} if uses_default_steps else {}
        preprocessing = build_preprocessing(raw, Namespace(**vars(options) | defaults))
        warn_about_offset(raw, preprocessing)
        recording = to_processed_recording(raw, preprocessing.start()(raw.signal), preprocessing)
        amplitude = recording.signal
        if preprocessing.makes_envelope:
            recording = to_processed_recording(raw, amplitude.clamp_min(0), preprocessing)
        elif options.each_muscle and not is_envelope([amplitude], recording.fs):
            centred = amplitude - amplitude.nanmean(1, keepdim=True)
            amplitude = moving_rms(centred, recording.fs, _RMS_WINDOW_MS, zero_phase=True)
        rows = range(len(recording.channels)) if options.each_muscle else [None]
        spans = [span for row in rows for span in _find_spans(recording, row, options)]
        tables.append(_contraction_table(path, recording, amplitude, spans, options.each_muscle))
        if options.plot:
            plotted.append((recording, spans))
    output_table(pd.concat(tables, ignore_index=True), options, n_key_columns=3 if options.each_muscle else 2)
    if options.plot:
        figures.save(plot_contractions(plotted), options.plot, options.overwrite)
