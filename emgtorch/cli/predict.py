"""`emgtorch predict`."""

from argparse import Namespace

import pandas as pd

from emgtorch.cli.arguments import check_outputs, put_table, read_file, say
from emgtorch.data.recording import Recording
from emgtorch.decoder.decoder import load
from emgtorch.report import figures, signal_figures


def run(options: Namespace) -> None:
    """One row for each window, timed at its end."""
    check_outputs(options)
    decoder, tables, drawn = load(options.model), [], []
    if decoder.simulated:
        say("this model was trained on simulated data")
    for path in options.files:
        recording = read_file(path, options)
        decisions = decoder.predict(recording, vote=options.vote, reject=options.reject, gate=options.gate)
        labels = ["" if label is None else str(label) for label in decisions.labels]
        columns = {
            "time_s": decisions.times,
            "label": labels,
            "confidence": decisions.confidence,
            "speed": decisions.speed.round(4),
        }
        tables.append(pd.DataFrame({"file": str(path), **columns}))
        if options.plot:
            used = decoder._fitted().modalities[0].accept(recording)
            drawn.append((Recording(used, decoder.fs, decoder.channels, source=path.name), decisions))
    put_table(pd.concat(tables, ignore_index=True), options)
    if options.plot:
        figures.save(
            signal_figures.decisions_over_signals(drawn, decoder.labels), options.plot, options.overwrite
        )
