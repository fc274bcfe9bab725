"""A window's process. It ends when the user closes it, or when its standard input does."""

import importlib
import json
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections import deque
from contextlib import suppress
from typing import Any

from PySide6 import QtCore, QtGui, QtWidgets

_FRAME_MS = 16
_MOST_FRAMES = 100_000


def _tell(**event: Any) -> None:
    with suppress(OSError):
        print(json.dumps(event), flush=True)


class _Inbox(threading.Thread):
    """Keeps the latest scene."""

    scene: Any = None

    def run(self) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                # Only our own parent process writes to this pipe.
                self.scene = pickle.load(sys.stdin.buffer)


def _crash(*error: Any) -> None:
    """Qt would print the error and carry on."""
    traceback.print_exception(*error)
    sys.stderr.flush()
    os._exit(1)


def main(kind: str, title: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    sys.excepthook = _crash
    application = QtWidgets.QApplication(["emgtorch"])
    view = importlib.import_module(f"emgtorch.live.screen.{kind}_view").View(lambda k: _tell(click=k))
    view.setWindowTitle(f"emgtorch {title}")
    QtGui.QShortcut(QtGui.QKeySequence("Escape"), view).activated.connect(view.close)
    view.show()
    inbox = _Inbox(daemon=True)
    inbox.start()
    frames = deque[float](maxlen=_MOST_FRAMES)

    def frame() -> None:
        if not inbox.is_alive():
            application.quit()
        elif inbox.scene is not None:
            view.draw(inbox.scene)
            frames.append(time.perf_counter())

    timer = QtCore.QTimer()
    timer.setTimerType(QtCore.Qt.TimerType.PreciseTimer)
    timer.timeout.connect(frame)
    timer.start(_FRAME_MS)
    _tell(opened=True)
    application.exec()
    _tell(frames=list(frames))
    # The inbox may still be blocked on its pipe, which an orderly exit would trip over.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
