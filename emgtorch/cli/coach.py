"""`emgtorch coach`."""

from argparse import Namespace
from typing import Any

import numpy as np

from emgtorch.cli.arguments import read_file, say
from emgtorch.cli.models import open_model
from emgtorch.data.recording import Recording
from emgtorch.errors import EmgtorchError
from emgtorch.live.coach_window import CoachWindow
from emgtorch.live.coaching import Session
from emgtorch.live.sources import LSLSource, Replay, Source


def run(options: Namespace) -> None:
    """Open the window on a stream or a replay."""
    if not (options.motions or options.model):
        raise EmgtorchError("name the motions with --motions, or a model to adapt with --model")
    base: Any = open_model(options) if options.model else None
    if base and base.continuous:
        raise EmgtorchError("the coach records classes, and this model estimates targets")
    window = None

    def notify(message: str) -> None:
        say(message)
        if window:
            window.notice = message

    source: Source
    if options.replay:
        source = Replay(read_file(options.replay, options), options.speed)
    else:
        source = LSLSource((options.stream or [None])[0], notify)
    offered = Recording(np.zeros((len(source.channels), 1)), source.fs, source.channels, source="the source")
    channels = offered.pick(options.channels or (base.channels if base else "*")).channels
    repetitions = options.repetitions if options.repetitions is not None else 1 if base else 5
    session = Session(options.folder, options.motions or base.labels, source.fs, channels, repetitions, base)
    window = CoachWindow(session, source, [offered.channels.index(name) for name in channels])
    with session:
        window.show()
    if base and session.decoder:
        say(f"{session.decoder.adaptation}\nthe adapted model is {options.folder / 'model'}")
    elif session.clouds:
        say(
            f"the recordings are in {options.folder}; train on them with: "
            f"emgtorch train data=folder data.root={options.folder}"
        )
