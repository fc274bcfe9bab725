"""Means with their confidence intervals, drawn as points with error bars."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from emgtorch.plotting.figures import escape_label
from emgtorch.stats.intervals import MIN_SUBJECTS_FOR_INTERVAL, MeanEstimate

_LABEL_WIDTH = 40  # Characters. A longer label is wrapped, so that it leaves room for the axes.
_BREAK_AFTER = re.compile(r"[,=/_]|\.(?!\d)")  # Overrides and paths have no spaces to break at.
_MARGIN_INCHES = 1.1  # The height of a panel's title and value axis.
_LINE_INCHES = 0.17  # The height of a line of text.
_ROW_GAP_INCHES = 0.15


def wrap_label(label: Any, width: int = _LABEL_WIDTH) -> str:
    """Escape a user-supplied label, and wrap it to `width` characters. It is never shortened."""
    # textwrap breaks at whitespace, so tabs mark the other places until the lines are made.
    marked = _BREAK_AFTER.sub("\\g<0>\t", str(label))
    lines = textwrap.wrap(marked, width, expand_tabs=False, replace_whitespace=False)
    return escape_label("\n".join(lines).replace("\t", ""))


def describe_intervals(estimates: Iterable[MeanEstimate], unit: str) -> str:
    """Say what the error bars of these estimates show. `unit` names what was averaged, such as "subjects"."""
    is_range = {estimate.is_range for estimate in estimates if estimate.margin is not None}
    if not is_range:
        return f"Too few {unit} for an interval"
    if is_range == {True}:
        return f"Mean and range over {unit}"
    exception = f" (range, if under {MIN_SUBJECTS_FOR_INTERVAL})" if True in is_range else ""
    return f"Mean and 95% confidence interval over {unit}{exception}"


def error_bars(estimates: Sequence[MeanEstimate], scale: float) -> list[list[float]]:
    """Return the scaled distances from each mean to its limits, as Matplotlib's (2, points) `xerr`."""
    # The mean of equal values can round to just outside their range, and Matplotlib refuses a negative bar.
    return [
        [scale * max(estimate.mean - estimate.low, 0.0) for estimate in estimates],
        [scale * max(estimate.high - estimate.mean, 0.0) for estimate in estimates],
    ]


def draw_intervals(
    axes: Any, rows: Sequence[float], estimates: Sequence[MeanEstimate], scale: float, **style: Any
) -> None:
    """Draw unconnected means with horizontal error bars.

    Args:
        axes: The Matplotlib axes.
        rows: The vertical position of each estimate.
        estimates: The means and their intervals.
        scale: The factor applied to the values, such as 100 for percentages.
        **style: Passed to `Axes.errorbar`, such as `color` and `label`.
    """
    means = [scale * estimate.mean for estimate in estimates]
    axes.errorbar(means, rows, xerr=error_bars(estimates, scale), linestyle="", capsize=3, **style)


def label_rows(axes: Any, labels: Sequence[str]) -> None:
    """Label the rows 0, 1, 2 and so on from top to bottom, with labels from `wrap_label`."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)


def rows_height(labels: Sequence[str], points_per_row: int = 1) -> float:
    """Return the height in inches of axes with a row for each of these wrapped labels."""
    n_lines = max(points_per_row, *(label.count("\n") + 1 for label in labels))
    return len(labels) * (_ROW_GAP_INCHES + _LINE_INCHES * n_lines)


def panel_height(labels: Sequence[str], points_per_row: int = 1) -> float:
    """Return `rows_height` plus the room for a title and the value axis."""
    return _MARGIN_INCHES + rows_height(labels, points_per_row)
