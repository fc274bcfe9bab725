"""`emgtorch onsets`."""

from argparse import Namespace

import pandas as pd

from emgtorch.cli.arguments import check_outputs, put_table, read_file
from emgtorch.functional.onset import find_contractions
from emgtorch.report import figures
from emgtorch.report.signal_figures import contractions_over_signals
from emgtorch.terminal import say


def run(options: Namespace) -> None:
    """One row for each contraction."""
    check_outputs(options)
    tables, drawn = [], []
    for path in options.files:
        recording = read_file(path, options)
        found = find_contractions(
            recording.signal, recording.fs, options.rise, options.shortest_ms, options.gap_ms
        )
        onsets, offsets = (samples.numpy() / recording.fs for samples in found)
        if not len(onsets):
            say(f"{path}: no contraction was found; the recording needs some rest, or a lower --rise")
        times = {"onset_s": onsets, "offset_s": offsets, "duration_s": offsets - onsets}
        tables.append(pd.DataFrame({"file": str(path), **times}).round(4))
        if options.plot:
            drawn.append((recording, list(zip(onsets, offsets, strict=True))))
    put_table(pd.concat(tables, ignore_index=True), options)
    if options.plot:
        figures.save(contractions_over_signals(drawn), options.plot, options.overwrite)
