"""`emgtorch compare`."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from emgtorch.cli.arguments import check_outputs, put_table, say
from emgtorch.errors import EmgtorchError
from emgtorch.report import figures
from emgtorch.report.run_report import OPTIMISTIC
from emgtorch.terminal import show_table
from emgtorch.training.estimate import Estimate
from emgtorch.training.pairing import compare
from emgtorch.training.result_files import read_summary
from emgtorch.training.summary import Summary


def _named_runs(paths: list[Path]) -> dict[str, Summary]:
    """Each run under its model's name, with its folder where that is not enough."""
    folders = []
    for path in paths:
        jobs = sorted(file.parent for file in path.glob("[!.]*/metrics.json"))
        folders += [path] if (path / "metrics.json").exists() or not jobs else jobs
    runs = {folder: read_summary(folder) for folder in folders}
    if len(runs) < 2:
        raise EmgtorchError("name two or more runs, or the folder of a sweep")
    models = [summary.model for summary in runs.values()]
    return {
        summary.model if models.count(summary.model) == 1 else f"{summary.model} ({folder})": summary
        for folder, summary in runs.items()
    }


def run(options: Namespace) -> None:
    """Compare runs by subject. Without --plot, the plot is comparison.png, if that name is free."""
    check_outputs(options)
    runs = _named_runs(options.runs)
    score, values, header, rows = compare(runs)
    first = next(iter(runs.values()))
    title = f"{len(first.subjects)} subjects of {first.data_title}"
    means = [[name, score.write(Estimate.of(own, score.least, score.most))] for name, own in values.items()]
    show_table(["model", score.heading], means, title)
    show_table(header, rows, "± is a 95% confidence interval. The p-values are corrected by Holm's method.")
    for row in rows:
        if header[-1] == "not comparable" and row[-1]:
            say(f"warning: {row[0]} and {row[1]} are not comparable: {row[-1]}")
    if any(summary.split.optimistic for summary in runs.values()):
        print(OPTIMISTIC)
    if options.output:
        put_table(pd.DataFrame(rows, columns=header), options)
    plot = options.plot or Path("comparison.png")
    if plot.exists() and not options.overwrite:
        say(f"{plot} exists, and was left as it is; name another with --plot")
        return
    figure = figures.paired(values, score.heading, score.scale)
    figure.suptitle(figures.as_text(title))
    figures.save(figure, plot, options.overwrite)
    say(f"wrote {plot}")
