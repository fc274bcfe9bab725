"""Each GPU kernel's time on two common cards, as estimated from counts, beside its measured time.

`scripts/count_gpu_kernels.py` writes the counts. An estimate takes the slowest of issuing the instructions,
doing the arithmetic in float64 and moving the bytes. It assumes a full card that never stalls, so a real card
is slower.
"""

import json
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.signal import butter
from torch import Tensor

import emgtorch.functional as F
from emgtorch.benchmark.timing import Bench, Job, Row, number
from emgtorch.kernels.backend import backend_for, use_backend

COUNTS_FILE = Path(__file__).with_name("gpu_counts.json")
CHANNELS = 8


class Counts(NamedTuple):
    """What a kernel's threads do for one series of 200 samples."""

    instructions: float
    double_instructions: float
    bytes: float


class Card(NamedTuple):
    """A card's published rates, by the second. A multiply-add is one instruction."""

    instructions: float
    double_instructions: float
    bytes: float

    def seconds(self, counts: Counts) -> float:
        return max(count / rate for count, rate in zip(counts, self, strict=True))


CARDS = {"T4": Card(4.05e12, 0.127e12, 320e9), "A100": Card(9.75e12, 4.85e12, 1555e9)}


def kernel_calls(x: Tensor) -> dict[str, Callable[[], object]]:
    """One call of each Triton kernel, on series (rows, time). The rows are a multiple of `CHANNELS`."""
    from emgtorch.kernels.gpu import launch

    with use_backend("torch"):
        e = F.fit_ar(x, 9).residuals.contiguous()
    calls: dict[str, Callable[[], object]] = {}

    def add(name: str, forward: Callable, backward: Callable, series: Tensor, *settings: object) -> None:
        results = forward(series, *settings)
        outputs = results[:3] if isinstance(results, tuple) else (results,)
        gradients = [torch.ones_like(output) for output in outputs]
        calls[name] = partial(forward, series, *settings)
        calls[f"{name}, backward"] = partial(backward, series, *outputs, *gradients, *settings)

    for order in 9, 31:
        add(f"AR({order})", launch.fit_ar, launch.fit_ar_backward, x, order, True)
    for order in 1, 2:
        add(f"GARCH({order},{order})", launch.fit_garch, launch.fit_garch_backward, e, order, order, "ranked")
    add("Burg's AR(4)", launch.fit_burg, launch.fit_burg_backward, x, 4)
    add("Hudgins' sums", launch.hudgins_sums, launch.hudgins_sums_backward, x)
    add("moments", launch.moment_sums, launch.moment_sums_backward, x)
    add("levels", launch.level_sums, launch.level_sums_backward, x)
    windows = (x / x.std().clamp_min(1e-30)).unflatten(0, (-1, CHANNELS))
    sections = butter(4, (0.04, 0.9), "bandpass", output="sos")
    return calls | {
        "covariance eigenvectors": partial(launch.eigendecompose, windows @ windows.mT / x.shape[1]),
        "sample entropy": partial(launch.template_matches, x, 0.2 * x.std(1, keepdim=True), 2),
        "IIR filter": partial(launch.sos_filter, x, sections, x.new_zeros(len(x), len(sections), 2)),
    }


def cards(bench: Bench) -> Iterator[Row]:
    """Times are for one series. A measurement includes the copies that lay the series out for its kernel."""
    measured: dict[str, list[float]] = {}
    if backend_for(bench.device) == "triton":
        x = bench.windows(10_000)[:, :CHANNELS].flatten(0, 1).to(bench.device)
        measured = bench.time({name: Job(call, len(x)) for name, call in kernel_calls(x).items()})
    for name, counts in json.loads(COUNTS_FILE.read_text(encoding="utf-8")).items():
        estimates = [
            f"{number(1e9 * card.seconds(Counts(**counts)))} ns on {own}" for own, card in CARDS.items()
        ]
        result = f"{number(1e9 * statistics.median(measured[name]))} ns" if measured else "not measured"
        yield Row(f"GPU kernel: {name}", "", result, "", f"estimated {' and '.join(estimates)}")
