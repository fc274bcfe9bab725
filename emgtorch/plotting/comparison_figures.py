"""The figures of `emgtorch compare`: means and paired differences, with their confidence intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from emgtorch.filesystem.tables import NumberCell, Table
from emgtorch.plotting import figures, interval_figures
from emgtorch.plotting.interval_figures import wrap_label
from emgtorch.runs.comparison import Comparison
from emgtorch.stats.intervals import MeanEstimate

_WIDTH_INCHES = 8.0
_TITLE_AND_LEGEND_INCHES = 0.6
_MINUS = "\N{MINUS SIGN}"


class _Pair(NamedTuple):
    """One row of a panel of differences. `difference` is already in the unit of the axis."""

    label: str
    difference: NumberCell
    is_comparable: bool = True

    @property
    def estimate(self) -> MeanEstimate:
        (_, low), (_, high) = self.difference.extras
        return MeanEstimate((low + high) / 2, (high - low) / 2, low, high)


def _draw_differences(axes: Any, pairs: Sequence[_Pair], x_label: str, unit: str) -> None:
    """Draw each pair's mean difference with its interval, and a line at zero."""
    axes.axvline(0, color="0.3", linewidth=0.8)
    styles = {True: figures.series_style(0), False: figures.series_style(1) | {"label": "not comparable"}}
    for is_comparable, style in styles.items():
        if rows := [k for k, pair in enumerate(pairs) if pair.is_comparable == is_comparable]:
            interval_figures.draw_intervals(axes, rows, [pairs[k].estimate for k in rows], 1.0, **style)
    interval_figures.label_rows(axes, [pair.label for pair in pairs])
    axes.set_xlabel(x_label)
    axes.set_title(f"Paired difference and 95% confidence interval over {unit}", size="small", loc="left")


def plot_comparison(comparison: Comparison) -> Figure:
    """Plot each setting's mean and its subjects' scores, and below them the paired differences."""
    score = comparison.score
    short_names = comparison.short_names
    labels = [wrap_label(name) for name in comparison.full_names]
    pairs = [
        _Pair(wrap_label(f"{short_names[first]} {_MINUS} {short_names[second]}"), difference, not caveat)
        for (first, second, difference, *_), caveat in zip(
            comparison.table.rows, comparison.caveats, strict=True
        )
    ]
    labels_by_panel = labels, [pair.label for pair in pairs]
    height = sum(map(interval_figures.panel_height, labels_by_panel)) + _TITLE_AND_LEGEND_INCHES
    size = _WIDTH_INCHES, height / 2
    ratios = [*map(interval_figures.rows_height, labels_by_panel)]
    figure, (means_axes, differences_axes) = figures.make_panels(2, size, columns=1, height_ratios=ratios)

    rows = range(len(labels))
    if comparison.values:
        subject_scores = score.scale * np.array(list(comparison.values.values()))  # (settings, subjects)
        lines = means_axes.plot(subject_scores, rows, color="0.75", marker=".", linewidth=0.6, zorder=1)
        lines[0].set_label("individual subject")
    estimates = list(comparison.means.values())
    interval_figures.draw_intervals(means_axes, rows, estimates, score.scale, **figures.series_style(0))
    interval_figures.label_rows(means_axes, labels)
    means_axes.set_xlabel(score.heading)
    means_axes.set_title(interval_figures.describe_intervals(estimates, "subjects"), size="small", loc="left")

    _draw_differences(differences_axes, pairs, comparison.table.header[2], "subjects")
    if comparison.values or any(comparison.caveats):
        figure.legend(frameon=False, fontsize="small", loc="outside lower center", ncols=2)
    return figure


def add_fitts_differences(figure: Figure, differences: Table) -> None:
    """Add a panel of paired differences for each measure, above the one panel of a figure.

    Args:
        figure: The tests' plot of time against difficulty.
        differences: Rows of a measure, two tests' names, the number of targets and the difference.
    """
    pairs_by_measure: dict[str, list[_Pair]] = {row[0]: [] for row in differences.rows}
    for measure, first, second, _, difference, *_ in differences.rows:
        pairs_by_measure[measure].append(_Pair(wrap_label(f"{first} {_MINUS} {second}"), difference))
    labels = [[pair.label for pair in pairs] for pairs in pairs_by_measure.values()]
    (times_axes,) = figure.axes
    times_height = figure.get_figheight()
    figure.set_size_inches(_WIDTH_INCHES, times_height + sum(map(interval_figures.panel_height, labels)))
    ratios = [*map(interval_figures.rows_height, labels), times_height]
    grid = figure.add_gridspec(len(ratios), height_ratios=ratios)
    times_axes.set_subplotspec(grid[-1])
    for k, (measure, pairs) in enumerate(pairs_by_measure.items()):
        axes = figure.add_subplot(grid[k])
        axes.spines[["top", "right"]].set_visible(False)
        _draw_differences(axes, pairs, f"difference in {measure}", "targets")
