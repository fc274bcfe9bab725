"""Replication of Itiki: how the selected AR order depends on the criterion and on the epoch length."""

import numpy as np
from torch import Tensor

import emgtorch.functional as F
from emgtorch.errors import EmgtorchError
from emgtorch.filesystem.tables import NumberCell
from emgtorch.functional.inputs import centre
from emgtorch.options.validation import check_at_least
from emgtorch.plotting import figures
from emgtorch.report.page import Report
from emgtorch.runtime.terminal import track
from emgtorch.studies.base import SIGNIFICANCE_LEVEL, StudyContext, study

_CRITERIA = "AIC", "Akaike's BIC", "MDL"
_AIC = _CRITERIA.index("AIC")
_MDL = _CRITERIA.index("MDL")
# The paper's Table II: the mean and SD of the order under each criterion, by epoch length in ms.
_PAPER_ORDERS = {
    25: ((10, 9), (4, 1), (5, 3)),
    50: ((11, 9), (5, 2), (6, 2)),
    100: ((15, 11), (6, 3), (7, 3)),
    250: ((24, 18), (7, 3), (10, 5)),
    500: ((45, 29), (11, 5), (12, 8)),
}
_PAPER_FS = 25_000.0
# The paper warns that its orders do not carry over to other sampling rates. Within this fraction, they are
# compared.
_COMPARABLE_FS = 0.1
_N_SEGMENTS = 12  # For the test of stationarity.
_MIN_SAMPLES = 24
_SAMPLES_PER_ORDER = 4  # An epoch needs this many samples for each AR coefficient.
_MAX_HISTOGRAM_BINS = 35


def _mean_sd_cell(mean: float, sd: float, number_format: str) -> NumberCell:
    """Return a table cell that shows mean ± SD."""
    return NumberCell(mean, f"{mean:{number_format}} ± {sd:{number_format}}", (("SD", sd),))


def _select_stationary(x: Tensor) -> Tensor:
    """Return the epochs of `x` (epochs, time) whose power in consecutive segments passes the runs test."""
    segment_length = x.shape[1] // _N_SEGMENTS
    segments = centre(x)[:, : segment_length * _N_SEGMENTS].unflatten(1, (_N_SEGMENTS, segment_length))
    power = segments.square().mean(-1)  # (epochs, segments)
    return x[F.runs_test(power).p_value >= SIGNIFICANCE_LEVEL]


def _compare_with_paper(context: StudyContext, orders: dict[int, np.ndarray]) -> str:
    """Return the finding on whether MDL's mean orders are the paper's, which needs its sampling rate."""
    fs = context.dataset[0].main.fs
    if abs(fs / _PAPER_FS - 1) > _COMPARABLE_FS:
        return (
            f"The paper's orders are for {_PAPER_FS / 1000:g} kHz, and this data is at {fs / 1000:.3g} kHz, "
            "so only their trends can be compared."
        )
    means = np.array([selected_orders[_MDL].mean() for selected_orders in orders.values()])
    paper_means, paper_sds = np.array([_PAPER_ORDERS[length_ms][_MDL] for length_ms in orders]).T
    agrees = bool((np.abs(means - paper_means) <= paper_sds / 2).all())
    return (
        f"At {fs / 1000:.3g} kHz, near the paper's sampling rate, MDL's mean orders are "
        f"{', '.join(f'{mean:.1f}' for mean in means)}. The paper has {', '.join(map(str, paper_means))}; "
        f"agreement is taken here as within half of its standard deviation. {context.verdict(agrees)}"
    )


def _add_mean_orders(report: Report, orders: dict[int, np.ndarray]) -> None:
    """Plot each criterion's mean order against the epoch length, beside the paper's."""
    lengths = list(orders)
    figure, (axes,) = figures.make_panels()
    for k, name in enumerate(_CRITERIA):
        style = figures.series_style(k) | {"markersize": 4}
        axes.plot(lengths, [orders[length_ms][k].mean() for length_ms in lengths], label=name, **style)
        paper_means = [_PAPER_ORDERS[length_ms][k][0] for length_ms in lengths]
        axes.plot(lengths, paper_means, linestyle=":", fillstyle="none", label=f"{name}, paper", **style)
    axes.set(xlabel="epoch length (ms)", ylabel="mean AR order")
    axes.grid(alpha=0.3)
    figures.add_side_legend(axes)
    report.add_figure("Mean order", figure, "The paper's are for healthy people's needle EMG at 25 kHz.")


def _add_histograms(report: Report, orders: dict[int, np.ndarray]) -> None:
    """Plot the distribution of the selected orders (criteria, epochs), with a panel for each length."""
    figure, axes = figures.make_panels(len(orders), (3.2, 2.6))
    for panel, (length_ms, selected_orders) in zip(axes, orders.items(), strict=True):
        edges = np.arange(0.5, selected_orders.max() + 3, 1 + selected_orders.max() // _MAX_HISTOGRAM_BINS)
        for k, name in enumerate(_CRITERIA):
            panel.hist(
                selected_orders[k],
                edges,
                histtype="step",
                label=name,
                color=figures.series_style(k)["color"],
                linestyle=["-", "--", ":"][k],
                linewidth=1.5,
            )
        panel.set(title=f"{length_ms} ms", xlabel="AR order", ylabel="epochs")
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=4)
    report.add_figure("Histograms of the order", figure)


@study
def ar_order_study(context: StudyContext, epochs: int = 2000, max_order: int = 99) -> Report:
    """Find the AR order that AIC, Akaike's BIC and MDL select, for epochs of 25 to 500 ms.

    Only stationary single-channel epochs are used. The report recommends an order for the epoch length that
    is nearest to the configured window.

    Args:
        context: The data, which needs no classes.
        epochs: The maximum number of epochs of each length. At least 10.
        max_order: The highest order to consider. It is also limited to a quarter of an epoch's samples.

    Returns:
        The report, with each finding beside the paper's.

    References:
        C. Itiki, "Epoch Length and Autoregressive-Order Selection for Electromyography Signals".
    """
    check_at_least(10, epochs=epochs)
    report = context.new_report("AR order study")
    rows = []
    orders: dict[int, np.ndarray] = {}  # (criteria, epochs) for each epoch length
    for length_ms in track(list(_PAPER_ORDERS), "Epoch lengths"):
        x = context.sample_series(length_ms, epochs)
        if x.shape[1] >= _MIN_SAMPLES and len(stationary := _select_stationary(x)):
            highest_order = min(max_order, x.shape[1] // _SAMPLES_PER_ORDER)
            orders[length_ms] = np.array(
                [values.numpy() for values in F.select_ar_order(stationary, highest_order)]
            )
            measured_cells = [
                _mean_sd_cell(float(values.mean()), float(values.std()), ".1f")
                for values in orders[length_ms]
            ]
            paper_cells = [_mean_sd_cell(mean, sd, "g") for mean, sd in _PAPER_ORDERS[length_ms]]
            pairs = [cell for pair in zip(measured_cells, paper_cells, strict=True) for cell in pair]
            rows.append([length_ms, len(x), round(100 * len(stationary) / len(x)), highest_order, *pairs])
    if not orders:
        raise EmgtorchError(
            f"this study needs stationary epochs of at least {_MIN_SAMPLES} samples, "
            f"and {context.dataset.name} has none"
        )

    lengths = list(orders)
    nearest_ms = min(lengths, key=lambda length_ms: abs(length_ms - context.window.length_ms))
    shortest_means = orders[lengths[0]].mean(1)
    longest_means = orders[lengths[-1]].mean(1)
    order_sd = orders[nearest_ms].std(1)
    mdl_orders = orders[nearest_ms][_MDL]
    rises_with_length = bool(longest_means[_MDL] > shortest_means[_MDL])
    is_aic_higher = bool(order_sd[_AIC] > order_sd[_MDL] and longest_means[_AIC] > longest_means[_MDL])
    report.findings += [
        f"For windows of about {nearest_ms} ms, use AR({int(np.median(mdl_orders))}): "
        "the median choice of MDL, which the paper recommends. "
        f"AR({int(np.quantile(mdl_orders, 0.9))}) covers nine epochs in ten.",
        f"MDL's mean order goes from {shortest_means[_MDL]:.1f} at {lengths[0]} ms "
        f"to {longest_means[_MDL]:.1f} at {lengths[-1]} ms. "
        "The paper, on needle EMG at 25 kHz, finds it rising from 5 to 12. "
        f"{context.verdict(rises_with_length)}",
        f"At {nearest_ms} ms the orders of AIC have a standard deviation of {order_sd[_AIC]:.1f}, "
        f"and those of MDL {order_sd[_MDL]:.1f}. "
        f"The paper finds AIC higher and more scattered. {context.verdict(is_aic_higher)}",
        _compare_with_paper(context, orders),
    ]
    header = [
        "epoch (ms)",
        "epochs",
        "stationary (%)",
        "highest order",
        *(f"{name}{suffix}" for name in _CRITERIA for suffix in ("", ", paper")),
    ]
    report.add_table(
        "Orders",
        header,
        rows,
        f"Mean ± SD over the epochs whose power in {_N_SEGMENTS} segments passes the runs test at 5%.",
    )
    _add_mean_orders(report, orders)
    _add_histograms(report, orders)
    rows = []
    for subject in context.dataset.subjects:
        if len(x := _select_stationary(context.sample_series(nearest_ms, epochs // 4, [subject]))):
            selected_orders = F.select_ar_order(x, min(max_order, x.shape[1] // _SAMPLES_PER_ORDER))
            rows.append([subject, len(x), *(int(values.median()) for values in selected_orders)])
    report.add_table(
        "Median order by subject", ["subject", "epochs", *_CRITERIA], rows, f"Epochs of {nearest_ms} ms."
    )
    return report
