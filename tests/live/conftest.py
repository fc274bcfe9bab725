import os
import shutil
import subprocess
import time

import pytest
from devices import NAMES, signal

from emgtorch import Decoder, Recording


@pytest.fixture(scope="session")
def decoder():
    recordings = [Recording(signal(label, 3000), 1000, NAMES, ["mV"] * 2) for label in ("left", "right")]
    return Decoder(["rms"]).fit(recordings, ["left", "right"])


@pytest.fixture
def display(monkeypatch):
    """A virtual screen. It returns a function that runs xdotool on it."""
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("Xvfb or xdotool is not installed")
    reading, writing = os.pipe()
    command = [
        "Xvfb",
        "-displayfd",
        str(writing),
        "-screen",
        "0",
        "1400x900x24",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    with subprocess.Popen(command, pass_fds=[writing], stderr=subprocess.DEVNULL) as server:
        os.close(writing)
        with open(reading) as answer:
            monkeypatch.setenv("DISPLAY", f":{answer.readline().strip()}")
        monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")

        def xdotool(*words):
            subprocess.run(["xdotool", *map(str, words)], check=True, timeout=30)
            time.sleep(0.05)

        yield xdotool
        server.terminate()
