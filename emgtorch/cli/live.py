"""`emgtorch live`."""

from argparse import Namespace

from emgtorch.cli.models import control_options, open_model
from emgtorch.cli.sources import named_sources
from emgtorch.live.decoding import go_live
from emgtorch.live.output_table import output_header, output_rows
from emgtorch.live.publishing import publisher
from emgtorch.live.recorder import csv_lines


def run(options: Namespace) -> None:
    """Print each window's output as a CSV row, and publish it if asked."""
    model = open_model(options)
    control = control_options(model, options)
    publish = publisher(options.publish, model.task) if options.publish else None
    with go_live(model, named_sources(options, model), options.channels, **control) as live:
        print(csv_lines([output_header(model.task)]), end="", flush=True)
        for outputs in live.run(options.duration):
            if publish:
                publish(outputs)
            print(csv_lines(output_rows(model.task, outputs)), end="", flush=True)
