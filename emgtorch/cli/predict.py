"""`emgtorch predict`: run a saved model on recordings, and write its outputs as a table."""

from argparse import Namespace
from functools import partial

import pandas as pd

from emgtorch.cli.arguments import check_outputs, output_table, read_chunks
from emgtorch.cli.models import control_options, load_model
from emgtorch.errors import merge_file_warnings, warn
from emgtorch.live.output_table import output_columns
from emgtorch.pipeline.stream import prepare_signal
from emgtorch.plotting import figures
from emgtorch.plotting.signal_figures import DecodedFile, plot_predictions
from emgtorch.report.sections.registry import TASK_REPORTS
from emgtorch.runtime.terminal import print_status


@merge_file_warnings()
def run(options: Namespace) -> None:
    """Write one row per window or event. A window's time is that of its end."""
    check_outputs(options)
    model = load_model(options)
    control = control_options(model, options)
    modalities = model.pipeline.front_end.modalities
    is_causal = not options.plot and len(modalities) == 1 and not modalities[0].preprocessing.noncausal_step
    tables = []
    plotted = []
    for path in options.files:
        stream = model.task.start(model.pipeline, **control)
        for recording in read_chunks(path, options, is_causal, model):
            outputs = stream.push(prepare_signal(model.pipeline, recording))
            names, columns = zip(*output_columns(model.task, outputs), strict=True)
            table = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
            table.insert(0, "file", str(path), allow_duplicates=True)
            tables.append(table)
            if options.plot:
                plotted.append(DecodedFile(recording, modalities[0].to_recording(recording), outputs))
        if stream.faults:
            warn(f"{path}: {'; '.join(stream.faults)}")
        if stream.adaptation:
            print_status(f"{path}: {stream.adaptation}")
    output_table(pd.concat(tables, ignore_index=True), options)
    if options.plot:
        draw = partial(TASK_REPORTS[model.task.name].draw, model.task)
        figure = plot_predictions(plotted, draw, model.task.objective.outputs)
        figures.save(figure, options.plot, options.overwrite)
