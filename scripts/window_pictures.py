"""Run both windows on simulated data, for the docs' pictures and frame rates.

It takes two minutes: xvfb-run -a -s "-screen 0 1400x900x24" python scripts/window_pictures.py
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from documents import ROOT, markdown_table, replace_block
from PIL import ImageGrab

import emgtorch
from emgtorch.cli.main import main as command
from emgtorch.live.screen.link import Screen

FS, CHANNELS, MOTIONS = 2000.0, 8, ["open", "close", "flex", "extend"]


def performance(data: emgtorch.Dataset) -> torch.Tensor:
    """Rest, five repetitions of each motion, and then one more of the last."""
    *_, last = trials = sorted(data, key=lambda trial: (trial.label, trial.repetition))
    signals = [trial.main.signal for trial in trials if trial.repetition != 6 or trial is last]
    rest = [signal[:, : round(0.6 * FS)] for signal in signals[:2]]
    return torch.cat(rest + signals, 1)


def watch(words: list[Any], is_worth_a_picture: Callable[[Any], bool], after_s: float) -> list[str]:
    """Run a command until its scenes have been worth a picture for a while. Return its row of the table."""
    screens: list[Screen] = []
    shown: list[float] = []
    worthy: list[float] = []

    class Watched(Screen):
        def show(self, scene: Any) -> None:
            super().show(scene)
            shown.append(time.monotonic())
            worthy.extend(shown[-1:] if is_worth_a_picture(scene) else [])
            if worthy and shown[-1] >= worthy[0] + after_s and not screens:
                picture = ImageGrab.grab()
                picture.crop(picture.getbbox()).save(ROOT / "docs" / f"{words[0]}.png", optimize=True)
                screens.append(self)
                self.close()

    with mock.patch(f"emgtorch.cli.{words[0]}.Screen", Watched):
        command(list(map(str, words)))
    frames = [frame for frame in screens[0].frames if frame <= shown[-1]]
    waits, scene_waits = np.diff(frames), np.diff(shown)
    return [
        f"`{words[0]}`",
        f"{1 / waits.mean():.0f}",
        f"{1000 * waits.max():.0f} ms",
        f"{1 / scene_waits.mean():.0f}",
        f"{1000 * scene_waits.max():.0f} ms",
    ]


def main(folder: Path) -> None:
    data = emgtorch.load_dataset(
        "simulated", subjects=[1], classes=len(MOTIONS), channels=CHANNELS, fs=FS, repetitions=6, hold_ms=2000
    )
    np.savez(folder / "session.npz", emg=performance(data), fs=FS)
    emgtorch.Decoder.preset("adaptive", layout="ring", step_ms=50).fit(data).save(folder / "model")
    rows = [
        watch(
            ["coach", folder / "session", "--motions", *MOTIONS, "--replay", folder / "session.npz"],
            lambda scene: scene.cue.startswith("All recorded") and scene.present is not None,
            after_s=1.0,
        ),
        watch(
            ["fitts", folder / "model", "--simulate", "--adapt", "-o", folder / "test"],
            lambda scene: scene.time_s > 40 and scene.dwelt > 0.6,
            after_s=0.0,
        ),
    ]
    header = ["window", "frames a second", "longest frame", "updates a second", "longest wait for one"]
    replace_block("docs/closed-loop.md", "frames", markdown_table(header, rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
