"""`emgtorch compare`."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from emgtorch.cli.arguments import check_outputs, put_table, say
from emgtorch.errors import EmgtorchError
from emgtorch.report import figures
from emgtorch.report.run_report import OPTIMISTIC, data_title
from emgtorch.terminal import show_table
from emgtorch.training.comparison import paired_differences
from emgtorch.training.metrics import Estimate
from emgtorch.training.run_folder import read_result


def _files(path: Path) -> list[Path]:
    return sorted(path.glob("*/metrics.json")) or [path / "metrics.json"]


def run(options: Namespace) -> None:
    """Compare accuracy by subject. Without --plot, the plot is comparison.png, if that name is free."""
    check_outputs(options)
    runs = {file.parent: read_result(file) for path in options.runs for file in _files(path)}
    if len(runs) < 2:
        raise EmgtorchError("name two or more runs, or the folder of a sweep")
    (first_folder, first), *_ = runs.items()
    for folder, summary in runs.items():
        if (summary["data"], set(summary["subjects"])) != (first["data"], set(first["subjects"])):
            raise EmgtorchError(
                f"{folder} and {first_folder} differ in their data or subjects, so they cannot be paired"
            )
        if summary["split"] != first["split"]:
            say(f"warning: {folder} and {first_folder} have different splits")
    if len(first["subjects"]) < 2:
        raise EmgtorchError("a paired test needs at least 2 subjects, and these runs have 1")
    models = [summary["model"] for summary in runs.values()]
    scores = {
        summary["model"] + f" ({folder})" * (models.count(summary["model"]) > 1): [
            summary["subjects"][s]["accuracy"] for s in first["subjects"]
        ]
        for folder, summary in runs.items()
    }
    title = f"{len(first['subjects'])} subjects of {data_title(first)}"
    show_table(["model", "accuracy (%)"], [[name, Estimate.of(own)] for name, own in scores.items()], title)
    header = ["first", "second", "difference (points)", "p, paired t", "p, Wilcoxon"]
    rows = [
        [d.first, d.second, str(d.estimate), f"{d.t_test:.2g}", f"{d.wilcoxon:.2g}"]
        for d in paired_differences(scores)
    ]
    show_table(header, rows, "± is a 95% confidence interval. The p-values are corrected by Holm's method.")
    if any(summary["optimistic"] for summary in runs.values()):
        print(OPTIMISTIC)
    if options.output:
        put_table(pd.DataFrame(rows, columns=header), options)
    plot, figure = options.plot or Path("comparison.png"), figures.paired(scores)
    figure.suptitle(figures.as_text(title))
    if plot.exists() and not options.overwrite:
        say(f"{plot} exists, and was left as it is; name another with --plot")
    else:
        figures.save(figure, plot)
        say(f"wrote {plot}")
