"""The intervals in the figures of `emgtorch compare`."""

import numpy as np
from conftest import assert_close
from scipy import stats
from synthetic_runs import make_summary

from emgtorch.filesystem.tables import Table
from emgtorch.plotting import figures
from emgtorch.plotting.comparison_figures import add_fitts_differences, plot_comparison
from emgtorch.runs.comparison import compare
from emgtorch.runs.naming import Run
from emgtorch.stats.intervals import MeanEstimate

FIRST = np.array([0.5, 0.6, 0.62, 0.7, 0.55])
SECOND = np.array([0.52, 0.7, 0.6, 0.8, 0.61])


def make_run(name, accuracies, **fields):
    return Run(make_summary(list(accuracies), model=name, **fields), {}, name)


def drawn_intervals(axes):
    return np.array([bar[:, 0] for bar in axes.containers[0].lines[2][0].get_segments()])


def row_labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_means_and_paired_differences_have_their_t_intervals():
    means, differences = plot_comparison(compare([make_run("a", FIRST), make_run("b", SECOND)])).axes
    expected = [stats.ttest_1samp(100 * scores, 0).confidence_interval() for scores in (FIRST, SECOND)]
    assert_close(drawn_intervals(means), np.array(expected))
    paired = stats.ttest_rel(100 * FIRST, 100 * SECOND).confidence_interval()
    assert_close(drawn_intervals(differences), np.array([paired]))
    assert row_labels(differences) == ["a \N{MINUS SIGN} b"]


def test_long_names_are_numbered_and_incomparable_pairs_are_marked():
    runs = [make_run("a" * 30, FIRST), make_run("b", SECOND), make_run("c", SECOND, labels=[1, 3])]
    means, differences = plot_comparison(compare(runs)).axes
    assert row_labels(means)[1:] == ["(2) b", "(3) c"]
    assert row_labels(differences)[0] == "(1) \N{MINUS SIGN} (2)"
    _, marked = differences.containers
    assert (marked.get_label(), list(marked.lines[0].get_ydata())) == ("not comparable", [1, 2])


def test_each_fitts_measure_gets_a_panel():
    estimate = MeanEstimate(1.0, 2.0, -1.0, 3.0)
    rows = [[measure, "a", "b", 6, estimate.cell(scale)] for measure, scale in (("time", 1), ("rate", 10))]
    figure, _ = figures.make_panels()
    add_fitts_differences(figure, Table([], rows))
    assert [axes.get_xlabel() for axes in figure.axes[1:]] == ["difference in time", "difference in rate"]
    assert_close(drawn_intervals(figure.axes[2]), np.array([[-10.0, 30.0]]))
