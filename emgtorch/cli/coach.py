"""`emgtorch coach`."""

from argparse import Namespace

import numpy as np

from emgtorch.cli.arguments import read_file, say
from emgtorch.data.recording import Recording
from emgtorch.live.coach_window import CoachWindow
from emgtorch.live.coaching import Session
from emgtorch.live.sources import LSLSource, Replay, Source


def run(options: Namespace) -> None:
    """Open the window on a stream or a replay."""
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
    channels = offered.pick(options.channels or "*").channels
    session = Session(options.folder, options.motions, source.fs, channels, options.repetitions)
    window = CoachWindow(session, source, [offered.channels.index(name) for name in channels])
    window.show()
    if session.clouds:
        say(
            f"the recordings are in {options.folder}; train on them with: "
            f"emgtorch train data=folder data.root={options.folder}"
        )
