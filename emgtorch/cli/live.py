"""`emgtorch live`."""

import csv
import sys
from argparse import Namespace
from typing import Any

from emgtorch.cli.arguments import read_file, say
from emgtorch.cli.models import control_options, open_model, output_columns
from emgtorch.live.decoding import decode, publisher, warm_up
from emgtorch.live.sources import LSLSource, Replay, Source
from emgtorch.report.tables import as_cell


def _cell(value: Any, style: str) -> str:
    return as_cell(value) if isinstance(value, str) else format(value, style)


def run(options: Namespace) -> None:
    """Print each window's output as a CSV row, and publish it if asked."""
    model = open_model(options)
    control = control_options(model, options)
    header = [name for name, _ in output_columns(model, warm_up(model, **control))]
    publish = publisher(options.publish, model) if options.publish else None
    sources: list[Source]
    if options.replay:
        recording = read_file(options.replay, options)
        sources = [
            Replay(modality.recording(recording), options.speed)
            for modality in model.fitted.front_end.modalities
        ]
    else:
        sources = [
            LSLSource(name, say, options.duration or float("inf")) for name in options.stream or [None]
        ]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_cell, header))
    may_skip = not options.replay or options.speed > 0
    style = ".6g" if model.continuous else ".3f"
    for outputs in decode(model, sources, say, may_skip, options.duration, **control):
        if publish:
            publish(outputs)
        for time, *values in zip(*(column for _, column in output_columns(model, outputs)), strict=True):
            writer.writerow([f"{time:.3f}", *(_cell(value, style) for value in values)])
        sys.stdout.flush()
