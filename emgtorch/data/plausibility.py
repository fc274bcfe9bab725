"""Checks of a recording that has been read against its own signal, which warn of likely misreadings."""

import numpy as np

from emgtorch.data.recording import Recording
from emgtorch.errors import warn

_DUPLICATE_CHECK_SAMPLES = 1000
_MIN_DUPLICATE_RUNS = 20


def warn_if_implausible(recording: Recording) -> None:
    """Warn of likely mistakes: markers that all lie outside the recording, or duplicated samples."""
    if recording.events and all(
        not -event.duration <= event.time < recording.duration for event in recording.events
    ):
        warn(
            f"{recording.source}: all {len(recording.events)} markers lie outside the recording, "
            f"the first at {recording.events[0].time:g} s; they seem to be on another clock"
        )
    leading = recording.signal[:, :_DUPLICATE_CHECK_SAMPLES].detach().cpu()
    run_lengths = np.diff(np.flatnonzero((leading[:, 1:] != leading[:, :-1]).any(0).numpy()))
    if len(run_lengths) > _MIN_DUPLICATE_RUNS and (n_copies := int(np.gcd.reduce(run_lengths))) > 1:
        warn(
            f"{recording.source}: each sample comes {n_copies} times, "
            f"so the true sampling rate may be {recording.fs / n_copies:g} Hz"
        )
