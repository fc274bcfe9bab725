"""`emgtorch live`."""

import csv
import sys
from argparse import Namespace

from emgtorch.cli.arguments import read_file, say
from emgtorch.data.recording import Recording
from emgtorch.decoder.decoder import load
from emgtorch.live.decoding import decode, publisher, warm_up
from emgtorch.live.sources import LSLSource, Replay, Source
from emgtorch.report.tables import as_cell


def run(options: Namespace) -> None:
    """Print each decision as a CSV row, and publish it if asked."""
    decoder, control = (
        load(options.model),
        {"vote": options.vote, "reject": options.reject, "gate": options.gate},
    )
    warm_up(decoder, **control)
    if decoder.simulated:
        say("this model was trained on simulated data")
    publish = publisher(options.publish) if options.publish else None
    sources: list[Source]
    if options.replay:
        recording, modalities = read_file(options.replay, options), decoder._fitted().modalities
        sources = [
            Replay(Recording(m.accept(recording), m.fs, m.channels), options.speed) for m in modalities
        ]
    else:
        sources = [
            LSLSource(name, say, options.duration or float("inf")) for name in options.stream or [None]
        ]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["time_s", "label", "confidence", "speed"])
    for decisions in decode(
        decoder, sources, say, not options.replay or options.speed > 0, options.duration, **control
    ):
        if publish:
            publish(decisions)
        rows = zip(decisions.times, decisions.labels, decisions.confidence, decisions.speed, strict=True)
        writer.writerows(
            [f"{time:.3f}", as_cell(label), f"{sure:.3f}", f"{speed:.3f}"]
            for time, label, sure, speed in rows
        )
        sys.stdout.flush()
