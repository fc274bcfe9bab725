"""Replay a simulated session in the coach's window, for the docs' screenshot and frame times.

It takes a minute, and needs a screen: xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/coach_session.py
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from documents import ROOT, replace_block
from emgtorch.live.coach_window import CoachWindow
from emgtorch.live.coaching import Session
from PIL import ImageGrab

import emgtorch
from emgtorch.live.sources import Replay

FS, CHANNELS, MOTIONS = 2000.0, 8, ["open", "close", "flex", "extend"]


def performance() -> emgtorch.Recording:
    """Rest, five repetitions of each motion, and then one more of the last."""
    dataset = emgtorch.load_dataset(
        "simulated", subjects=[1], classes=len(MOTIONS), channels=CHANNELS, fs=FS, repetitions=6, hold_ms=2000
    )
    *_, last = trials = sorted(dataset.trials, key=lambda trial: (trial.label, trial.repetition))
    signals = [trial.signals["emg"].signal for trial in trials if trial.repetition != 6 or trial is last]
    rest = [signal[:, : round(0.6 * FS)] for signal in signals[:2]]
    return emgtorch.Recording(torch.cat(rest + signals, 1), FS)


def photograph(window: CoachWindow) -> None:
    canvas: Any = window.figure.canvas
    widget = canvas.get_tk_widget()
    widget.update_idletasks()
    left, top = widget.winfo_rootx(), widget.winfo_rooty()
    box = left, top, left + widget.winfo_width(), top + widget.winfo_height()
    ImageGrab.grab(box).save(ROOT / "docs" / "coach.png", optimize=True)


def watch(window: CoachWindow) -> np.ndarray:
    """The milliseconds of each frame, until a second into the last contraction."""
    draw, times, decided = window.frame, [], []

    def timed() -> None:
        began = time.perf_counter()
        draw()
        times.append(1000 * (time.perf_counter() - began))
        if window.session.cue is None and window.session.detector.active:
            decided.append(began)
        if window.source.finished or (decided and began > decided[0] + 1):
            photograph(window)
            plt.close(window.figure)

    window.frame = timed  # type: ignore[method-assign]
    window.show()
    return np.array(times)


if __name__ == "__main__":
    recording = performance()
    with tempfile.TemporaryDirectory() as folder:
        session = Session(Path(folder), MOTIONS, FS, recording.channels)
        times = watch(CoachWindow(session, Replay(recording), range(CHANNELS)))
    if session.cue is not None:
        raise SystemExit(f"the coach missed a contraction, and still cues {session.cue}")
    replace_block(
        "docs/live.md",
        "frames",
        f"With 8 channels at 2 kHz it drew {len(times) / recording.duration:.0f} frames a second and lost no "
        f"contraction. A frame took {np.median(times):.0f} ms\nat the median, and {times.max():.0f} ms at "
        "most, when a recording ended and the clouds were drawn anew.",
    )
