"""A sweep's score against one swept key: a line for a quantity, and unconnected points for categories."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from emgtorch.data.labels import natural_sorted
from emgtorch.plotting import figures, interval_figures
from emgtorch.plotting.interval_figures import wrap_label
from emgtorch.runs.summary import Summary, values_by_subject
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import Score

_MAX_LEGEND_ENTRIES = 8
_MAX_TICKS = 10
_LOG_AXIS_RATIO = 30  # Values that span a larger ratio get a logarithmic axis.
_SIZE_INCHES = 8.0, 3.6
_LEGEND_LINE_INCHES = 0.18
_LEGEND_WIDTH = 100  # Characters that fit across the figure.
_KEY_WIDTH = 20  # Characters that fit beside a panel of two rows.
_ROW_SPREAD = 0.7  # The fraction of a row's height over which its series are spread.
# The numbers that these keys take are names, so nothing lies between two of them.
_IDENTIFIER_KEYS = "data.subjects", "data.exclude", "split.test", "split.validation"


class SweptSetting(NamedTuple):
    """One combination of hyperparameters that has scores.

    Attributes:
        values: The text of each swept key's override. It is empty for a key that was left at its default.
        summaries: The results, one for each seed.
        score_name: The name of the score to plot.
    """

    values: Mapping[str, str]
    summaries: Sequence[Summary]
    score_name: str

    @property
    def score(self) -> Score:
        return self.summaries[0].scores[self.score_name]

    @property
    def score_label(self) -> str:
        """The label of the score's axis, such as "validation accuracy (%)"."""
        return f"{self.summaries[0].scored} {self.score.heading}"

    def subject_scores(self) -> list[list[float]]:
        """Return each subject's score in each seed that tested the subject."""
        return list(values_by_subject(self.summaries, self.score_name).values())

    def estimate(self, unit: str) -> MeanEstimate:
        """Estimate the mean over "subjects", after averaging the seeds, or over one subject's "seeds"."""
        scores = self.subject_scores()
        values = scores[0] if unit == "seeds" else [statistics.fmean(seeds) for seeds in scores]
        return self.summaries[0].estimate(self.score_name, values)


Series = dict[str, list[tuple[str, MeanEstimate]]]
"""The swept key's values with their estimates, for each combination of the other swept keys."""


def _parse_value(text: str) -> float | str:
    """Parse a finite number. Any other text, such as "true", "null" or "[1,2]", is returned as it is."""
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def _group_into_series(key: str, settings: Sequence[SweptSetting], unit: str) -> Series:
    """Group the settings that differ only in `key`, in the natural order of their other values."""
    series: Series = {}
    for setting in settings:
        others = " ".join(
            f"{name}={value}" for name, value in setting.values.items() if value and name != key
        )
        series.setdefault(others or "default", []).append((setting.values[key], setting.estimate(unit)))
    return {name: series[name] for name in natural_sorted(series)}


def _series_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Style and label each series. If there are too many for a legend, as in a search, they look alike."""
    if not 1 < len(names) <= _MAX_LEGEND_ENTRIES:
        return dict.fromkeys(names, figures.series_style(0))
    return {
        name: figures.series_style(k) | {"label": wrap_label(name, _LEGEND_WIDTH)}
        for k, name in enumerate(names)
    }


def _draw_lines(axes: Any, series: Series, styles: Mapping[str, dict[str, Any]], scale: float) -> None:
    """Draw each series as a line over a numeric axis."""
    for name, points in series.items():
        texts, estimates = zip(*sorted(points, key=lambda point: float(point[0])), strict=True)
        means = [scale * estimate.mean for estimate in estimates]
        errors = interval_figures.error_bars(estimates, scale)
        axes.errorbar([*map(float, texts)], means, errors, capsize=3, elinewidth=0.8, **styles[name])
    ticks = {float(text): text for points in series.values() for text, _ in points}
    if 0 < _LOG_AXIS_RATIO * min(ticks) < max(ticks):
        axes.set_xscale("log")
    elif len(ticks) <= _MAX_TICKS:
        axes.set_xticks(list(ticks), list(ticks.values()))
    axes.grid(alpha=0.3)


def _draw_points(
    axes: Any, series: Series, styles: Mapping[str, dict[str, Any]], scale: float, categories: Sequence[str]
) -> None:
    """Draw a row for each category, in which the series are offset so that their intervals do not overlap."""
    for k, (name, points) in enumerate(series.items()):
        offset = _ROW_SPREAD * ((k + 0.5) / len(series) - 0.5)
        rows = [categories.index(text) + offset for text, _ in points]
        interval_figures.draw_intervals(axes, rows, [point[1] for point in points], scale, **styles[name])


def plot_score_against(key: str, settings: Sequence[SweptSetting]) -> Figure:
    """Plot the mean score and its interval against one swept key.

    The interval is over subjects, as in a run's report. If each setting has one subject, it is over seeds.

    Args:
        key: The config key.
        settings: The settings that have scores.

    Returns:
        A figure with a series for each combination of the other keys. Scores that cannot share an axis, such
        as those of two tasks, or validation and test scores, get a panel each.
    """
    texts = list(dict.fromkeys(setting.values[key] for setting in settings))
    order = natural_sorted(map(_parse_value, texts))
    categories = sorted(texts, key=lambda text: order.index(_parse_value(text)))
    is_quantity = key not in _IDENTIFIER_KEYS and all(isinstance(value, float) for value in order)
    row_labels = [wrap_label(category or "default") for category in categories]

    has_subjects = any(len(setting.subject_scores()) > 1 for setting in settings)
    has_seeds = any(len(setting.summaries) > 1 for setting in settings)
    unit = "seeds" if has_seeds and not has_subjects else "subjects"
    styles = _series_styles(list(_group_into_series(key, settings, unit)))
    legend_lines = sum(style["label"].count("\n") + 1 for style in styles.values() if "label" in style)

    panels: dict[str, list[SweptSetting]] = {}
    for setting in settings:
        panels.setdefault(setting.score_label, []).append(setting)
    width, height = _SIZE_INCHES
    if not is_quantity:
        height = interval_figures.panel_height(row_labels, min(len(styles), _MAX_LEGEND_ENTRIES))
    height += _LEGEND_LINE_INCHES * legend_lines / len(panels)
    figure, all_axes = figures.make_panels(len(panels), (width, height), columns=1)

    legend: dict[str, Any] = {}
    for axes, (score_label, members) in zip(all_axes, panels.items(), strict=True):
        series = _group_into_series(key, members, unit)
        scale = members[0].score.scale
        if is_quantity:
            _draw_lines(axes, series, styles, scale)
            axes.set(xlabel=figures.escape_label(key), ylabel=score_label)
        else:
            _draw_points(axes, series, styles, scale, categories)
            interval_figures.label_rows(axes, row_labels)
            axes.set(xlabel=score_label, ylabel=wrap_label(key, _KEY_WIDTH))
        estimates = [estimate for points in series.values() for _, estimate in points]
        axes.set_title(interval_figures.describe_intervals(estimates, unit), size="small", loc="left")
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if legend:
        figure.legend(
            legend.values(), legend.keys(), frameon=False, fontsize="small", loc="outside lower center"
        )
    return figure
