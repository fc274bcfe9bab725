"""`emgtorch compare`: paired statistical tests between training runs, or between Fitts tests."""

from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from emgtorch.cli.arguments import check_outputs, output_table
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.tables import format_latex
from emgtorch.live.fitts import report as fitts
from emgtorch.live.fitts.result import RESULT_FILE, FittsResult
from emgtorch.plotting import figures
from emgtorch.plotting.comparison_figures import add_fitts_differences, plot_comparison
from emgtorch.runs.comparison import STATISTICS_NOTE, compare
from emgtorch.runs.formats import read_run_config
from emgtorch.runs.naming import Run
from emgtorch.runs.summary import read_summary
from emgtorch.runtime.terminal import print_status, show_table

_FITTS_NOTE = "Values are paired by target, so the results apply to these sessions only."


def _load_runs(paths: list[Path]) -> list[Run]:
    """Load the runs in these folders. A sweep's folder expands to its jobs."""
    folders = []
    for path in paths:
        jobs = sorted(file.parent for file in path.glob("[!.]*/metrics.json"))
        folders += [path] if (path / "metrics.json").exists() or not jobs else jobs
    runs = [
        Run(read_summary(folder), read_run_config(folder) or {}, str(folder))
        for folder in dict.fromkeys(folders)
    ]
    if len(runs) < 2:
        raise EmgtorchError("name two or more runs, or the folder of a sweep")
    return runs


def _compare_fitts_tests(options: Namespace) -> Figure:
    """Print the comparison of Fitts tests, paired by target, and plot their differences and times."""
    if other_paths := [path for path in options.runs if not (path / RESULT_FILE).exists()]:
        raise EmgtorchError(
            f"{other_paths[0]} holds no fitts test, and a test compares only with other tests"
        )
    tests = {str(path): FittsResult.load(path) for path in options.runs}
    if len(tests) < 2:
        raise EmgtorchError("name two or more tests")
    if options.baseline:
        raise EmgtorchError("--baseline is for training runs; name two tests to compare them")
    table = fitts.differences_table(tests)
    is_simulated = any(test.simulated for test in tests.values())
    metrics = fitts.metrics_table(tests)
    caveats = fitts.comparison_warnings(tests)
    show_table(*metrics, fitts.SIMULATED_USER_NOTE if is_simulated else "")
    show_table(*table, f"{STATISTICS_NOTE}\n{_FITTS_NOTE}", n_key_columns=3)
    for caveat in caveats:
        print_status(f"warning: {caveat}")
    if options.output:
        notes = [f"{STATISTICS_NOTE} {_FITTS_NOTE}", *(f"Warning: {caveat}." for caveat in caveats)]
        frame = table.frame()
        if is_simulated:
            notes.append(fitts.SIMULATED_USER_NOTE)
            frame = frame.assign(data="simulated")
        output_table(frame, options, typeset=format_latex([metrics, table], notes))
    figure = fitts.times_figure(tests)
    add_fitts_differences(figure, table)
    if is_simulated:
        figure.suptitle("simulated user", size="small", color="0.35")
    return figure


def _compare_runs(options: Namespace) -> Figure:
    """Print the comparison of training runs, paired by subject, and return a figure of their scores."""
    baseline_is_folder = options.baseline is not None and (Path(options.baseline) / "metrics.json").is_file()
    runs = _load_runs([*options.runs, *([Path(options.baseline)] if baseline_is_folder else [])])
    comparison = compare(runs, str(Path(options.baseline)) if baseline_is_folder else options.baseline)
    show_table(*comparison.means_table, comparison.title)
    show_table(*comparison.table, STATISTICS_NOTE, n_key_columns=2)
    for (first, second, *_), caveat in zip(comparison.table.rows, comparison.caveats, strict=True):
        if caveat:
            print_status(f"warning: {first} and {second} are not comparable: {caveat}")
    for notice in comparison.notices:
        print(notice)
    if options.output:
        output_table(comparison.table.frame(), options, typeset=comparison.latex())
    figure = plot_comparison(comparison)
    figure.suptitle(figures.escape_label(comparison.title))
    return figure


def run(options: Namespace) -> None:
    """Print the comparison and save its figure, by default as comparison.png unless that file exists."""
    check_outputs(options)
    are_fitts_tests = any((path / RESULT_FILE).exists() for path in options.runs)
    figure = _compare_fitts_tests(options) if are_fitts_tests else _compare_runs(options)
    plot_path = options.plot or Path("comparison.png")
    if plot_path.exists() and not options.overwrite:
        print_status(f"{plot_path} exists, and was left as it is; name another with --plot")
        return
    figures.save(figure, plot_path, options.overwrite)
    print_status(f"wrote {plot_path}")
