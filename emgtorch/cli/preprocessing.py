"""Applying --preprocess and --mvc to a continuous signal, for `filter`, `onsets` and `view`."""

from argparse import Namespace
from dataclasses import replace

from torch import Tensor

from emgtorch.cli.arguments import parse_specs, reading_options
from emgtorch.data.mvc import resolve_mvc_levels
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError, merge_file_warnings, warn
from emgtorch.features.preprocessing import Preprocessing
from emgtorch.options import validation

_MAX_OFFSET_SD = 2.0  # A mean of more standard deviations than this counts as a DC offset.


def build_preprocessing(recording: Recording, options: Namespace) -> Preprocessing:
    """Build the preprocessing steps that the command line names.

    Args:
        recording: The recording to process, which gives the sampling rate and the channels.
        options: The parsed command line. With --mvc, a step scales the signal to per cent of the maximum
            voluntary contraction (MVC). It comes last unless --preprocess places it, with any options.

    Returns:
        The steps, for the recording's sampling rate.

    Raises:
        EmgtorchError: If a step applies to windows rather than to a continuous signal.
    """
    steps = parse_specs(options.preprocess or "")
    sources = None
    if files := getattr(options, "mvc", None):
        settings = reading_options(options)
        settings["block"] = None
        with merge_file_warnings():
            sources = [read(file, **settings) for file in files]
        if "mvc" not in dict(validation.parse_specs(steps, "preprocessing step")):
            steps = [*steps, "mvc"]
    steps = resolve_mvc_levels(steps, recording, sources)
    preprocessing = Preprocessing(steps, recording.fs, recording.channels)
    if preprocessing.has_window_steps:
        raise EmgtorchError(
            "some of these steps are for a model's windows, and not for a continuous signal; "
            "to remove an offset, use '{butterworth: {low: 20}}'"
        )
    return preprocessing


def warn_about_offset(recording: Recording, preprocessing: Preprocessing) -> None:
    """Warn if an envelope is computed from a signal whose DC offset would dominate it."""
    if preprocessing.makes_envelope:
        x = preprocessing.start(until_envelope=True)(recording.signal)
        x = x[:, x.isfinite().all(0)]
        if x.numel() > 1 and (x.mean(1).abs() > _MAX_OFFSET_SD * x.std(1)).any():
            warn(
                f"{recording.source}: it has an offset, which hides its envelope; "
                "put '{butterworth: {low: 20}}' first in --preprocess"
            )


def to_processed_recording(recording: Recording, signal: Tensor, preprocessing: Preprocessing) -> Recording:
    """Wrap a processed signal in a `Recording`.

    Args:
        recording: The original recording, which supplies the channel names and other metadata.
        signal: The processed signal (channels, time).
        preprocessing: The steps that were applied, which determine the sampling rate and the units.

    Returns:
        The new recording. It has no per-sample labels if the signal was resampled.
    """
    units = ["%MVC"] * len(recording.channels) if preprocessing.is_mvc_normalised else recording.units
    labels = recording.labels if preprocessing.fs_out == recording.fs else None
    return replace(
        recording,
        signal=signal,
        fs=preprocessing.fs_out,
        units=units,
        labels=labels,
        others=[],
        unscreened=None,
    )
