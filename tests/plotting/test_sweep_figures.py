"""A sweep's plot of its score against a swept key."""

import numpy as np
import pytest
from conftest import assert_close, check_legends
from scipy import stats
from synthetic_runs import make_summary

from emgtorch.plotting.sweep_figures import SweptSetting, plot_score_against

ACCURACIES = np.array([0.5, 0.6, 0.62, 0.7, 0.55])


def make_setting(values, *seeds, **fields):
    summaries = [make_summary(list(accuracies), **fields) for accuracies in seeds or [ACCURACIES]]
    return SweptSetting(values, summaries, "accuracy")


def plot_values(key, values):
    return plot_score_against(key, [make_setting({key: value}) for value in values]).axes[0]


def drawn_interval(axes):
    """Return the ends of the first horizontal error bar."""
    return axes.containers[0].lines[2][0].get_segments()[0][:, 0]


@pytest.mark.parametrize(
    ("key", "values", "rows"),
    [
        ("model", ["ar10", "ar9"], ["ar9", "ar10"]),
        ("model.freeze", ["true", "false"], ["false", "true"]),
        ("model.components", ["null", "16", "0.5", "4"], ["0.5", "4", "16", "null"]),
        ("model.memory", ["[1,2]", ""], ["default", "[1,2]"]),
        ("model.limit", ["inf", "1"], ["1", "inf"]),
        ("data.subjects", ["2", "1"], ["1", "2"]),
    ],
)
def test_categories_get_unconnected_points(key, values, rows):
    axes = plot_values(key, values)
    assert [label.get_text() for label in axes.get_yticklabels()] == rows
    assert axes.containers[0].lines[0].get_linestyle() == "None"


def test_quantity_keeps_its_line():
    axes = plot_values("optimizer.lr", ["0.1", "1e-4", "0.01"])
    line = axes.containers[0].lines[0]
    assert (line.get_linestyle(), list(line.get_xdata()), axes.get_xscale()) == (
        "-",
        [1e-4, 0.01, 0.1],
        "log",
    )


def test_interval_is_over_subjects_after_averaging_seeds():
    other_seed = ACCURACIES[::-1] + 0.1
    (axes,) = plot_score_against("model", [make_setting({"model": "a"}, ACCURACIES, other_seed)]).axes
    expected = stats.ttest_1samp(50 * (ACCURACIES + other_seed), 0).confidence_interval()
    assert_close(drawn_interval(axes), list(expected))
    assert axes.get_title("left") == "Mean and 95% confidence interval over subjects"


@pytest.mark.parametrize(
    ("seeds", "title", "ends"),
    [
        ([[0.5, 0.8, 0.6]], "Mean and range over subjects", [50, 80]),
        ([[0.5], [0.6]], "Mean and range over seeds", [50, 60]),
        ([[0.5]], "Too few subjects for an interval", [50, 50]),
        ([[0.1, 0.1, 0.1]], "Mean and range over subjects", [10, 10]),  # The mean rounds to above 0.1.
    ],
)
def test_title_says_what_the_bars_show(seeds, title, ends):
    (axes,) = plot_score_against("model", [make_setting({"model": "a"}, *seeds)]).axes
    assert axes.get_title("left") == title
    assert_close(drawn_interval(axes), ends)


def test_second_key_gives_separate_series_and_long_labels_stay_whole():
    lists = ["[" + "mean_absolute_value," * 4 + last + "]" for last in ("rms", "$wl$")]
    settings = [make_setting({"features": f, "head": head}) for f in lists for head in ("lda", "qda")]
    figure = plot_score_against("features", settings)
    (axes,) = figure.axes
    assert len({row for series in axes.containers for row in series.lines[0].get_ydata()}) == 4
    assert [text.get_text() for text in figure.legends[0].texts] == ["head=lda", "head=qda"]
    labels = {label.get_text().replace("\n", "").replace("\\", "") for label in axes.get_yticklabels()}
    assert labels == set(lists)
    check_legends([figure])


def test_validation_and_test_scores_do_not_share_an_axis():
    settings = [make_setting({"model": "a"}, scored=scored) for scored in ("validation", "test")]
    labels = [axes.get_xlabel() for axes in plot_score_against("model", settings).axes]
    assert labels == ["validation accuracy (%)", "test accuracy (%)"]
