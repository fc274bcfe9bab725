"""`emgtorch benchmark`: time emgtorch against other libraries, and print the results."""

import os
import platform
import re
from argparse import Namespace
from importlib import metadata
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from emgtorch.benchmark import (
    end_to_end,
    features,
    fits,
    gpu_times,
    gradients,
    latency,
    live_delay,
    peak,
    reading,
)
from emgtorch.benchmark.timing import Bench, Row, format_number
from emgtorch.cli.arguments import check_outputs, output_table
from emgtorch.kernels.backend import backend_for
from emgtorch.options.validation import check_at_least
from emgtorch.plotting import figures
from emgtorch.runtime.devices import resolve_device
from emgtorch.runtime.terminal import print_status, show_table

_DEVICE_SECTIONS = (
    fits.fits,
    fits.standard_errors,
    fits.likelihood,
    fits.growth,
    gpu_times.cards,
    features.features,
    features.each_feature,
    gradients.gradients,
    features.scaling,
    end_to_end.job,
)
_CPU_SECTIONS = peak.peak, latency.latency, live_delay.live, reading.reading
_PACKAGES = (
    "torch",
    "numba",
    "triton",
    "arch",
    "statsmodels",
    "scivol",
    "libemg",
    "antropy",
    "kymora",
    "pyriemann",
    "scikit-learn",
)


def _describe_hardware(device: torch.device) -> str:
    """Name the CPU, and the GPU if `device` is one, for the title of a table."""
    cpuinfo = Path("/proc/cpuinfo")
    cpu_names = (
        re.findall(r"model name\s*: (.*)", cpuinfo.read_text(encoding="utf-8")) if cpuinfo.exists() else []
    )
    cpu_name = cpu_names[0] if cpu_names else platform.processor()
    cpu = f"{cpu_name} ({torch.backends.cpu.get_cpu_capability()}, {os.cpu_count()} logical cores)"
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}; baselines on {cpu}"
    return f"{device.type}: {cpu}"


def _describe_package(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _plot_speedups(rows: list[Row], title: str) -> Figure:
    """Draw each speed-up over its baseline as a horizontal bar, on a logarithmic axis."""
    bars = sorted((row.ratio, f"{row.work}  vs {row.against}") for row in rows if row.ratio and row.on_chart)
    figure, (axes,) = figures.make_panels(size=(9, 1.4 + 0.3 * len(bars)))
    ratios = [ratio for ratio, _ in bars]
    axes.barh(
        [name for _, name in bars],
        [ratio - 1 for ratio in ratios],
        left=1,
        color=figures.series_style(0)["color"],
    )
    for position, ratio in enumerate(ratios):
        axes.text(1.1 * max(ratio, 1), position, f"{format_number(ratio)}×", va="center")
    axes.set(
        xscale="log",
        xlim=(min([1, *ratios]), 4 * max([1, *ratios])),
        xlabel="speed-up over the baseline, on one thread (log scale)",
    )
    axes.xaxis.set_major_formatter("{x:g}")
    figure.suptitle(title, size="medium")
    return figure


def run(options: Namespace) -> None:
    """Run the selected sections, print a table for each device, and write any CSV file or chart."""
    check_outputs(options)
    check_at_least(1, repeats=options.repeats)
    bench = Bench(options.data, resolve_device(options.device), options.repeats)
    rows = list[Row]()
    for section in *_DEVICE_SECTIONS, *_CPU_SECTIONS:
        if not options.only or section.__name__ in options.only:
            print_status(f"measuring: {section.__name__}")
            rows += [row._replace(on_cpu=row.on_cpu or section in _CPU_SECTIONS) for row in section(bench)]
    data_title = "3dc windows" if options.data else "Simulated data"
    rows_by_title: dict[str, list[Row]] = {}
    for row in rows:
        hardware = _describe_hardware(torch.device("cpu") if row.on_cpu else bench.device)
        rows_by_title.setdefault(f"{data_title} on {hardware}", []).append(row)
    print(f"Backend {backend_for(bench.device)}; {', '.join(map(_describe_package, _PACKAGES))}")
    header = ["work", "against", "result", "spread", "detail"]
    for title, table_rows in rows_by_title.items():
        show_table(
            header,
            [row[: len(header)] for row in table_rows],
            f"{title}\nOne thread each. Medians of {options.repeats} repeats.",
            n_key_columns=2,
        )
    if options.output:
        cells = [
            [*row[: len(header)], title] for title, table_rows in rows_by_title.items() for row in table_rows
        ]
        output_table(pd.DataFrame(cells, columns=[*header, "measured"]), options)
    if options.plot and rows_by_title:
        title, table_rows = next(iter(rows_by_title.items()))
        figures.save(_plot_speedups(table_rows, title), options.plot, options.overwrite)
