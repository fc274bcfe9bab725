"""How near each CPU kernel comes to the core's arithmetic peak."""

import statistics
from collections.abc import Iterator

import numpy as np
import torch

from emgtorch.benchmark.timing import Bench, Job, Row, number, threads
from emgtorch.kernels.cpu import launch
from emgtorch.kernels.cpu.compiler import kernel
from emgtorch.kernels.cpu.lanes import WIDTH, full_like, load, new_block
from emgtorch.kernels.cpu.likelihood import EXPANSION_ROWS, evaluate, store_point

_SIDE = 768


@kernel
def _garch_passes(length: int, count: int) -> float:
    z, out = new_block(length, np.float32), new_block(EXPANSION_ROWS, np.float32)
    z[:] = np.random.random(len(z))
    for _ in range(count):
        one = full_like(z, 1) + load(out, 5) * 0
        store_point(out, (one * 0.1, one * 0.1, one * 0.8, one * 0.1))
        evaluate(z, length, out)
    return out.sum()


def peak(bench: Bench) -> Iterator[Row]:
    """Operations are counted from the source, with a multiply-add as two.

    A matrix product stands for the peak.
    """
    x = bench.windows(300).flatten(0, 1)
    (count, n), matrix, radius = x.shape, torch.randn(_SIDE, _SIDE), 0.2 * x.std(1, keepdim=True)
    jobs = {
        "peak": Job(lambda: [matrix @ matrix for _ in range(10)], 20 * _SIDE**3),
        "GARCH likelihood pass": Job(lambda: _garch_passes(n, 5000), 5000 * WIDTH * n * 52),
        "AR(9) by QR": Job(lambda: launch.fit_ar(x, 9, True), count * (n - 9) * (2 * 10**2 + 2 * 9 + 20)),
        "Burg's AR(4)": Job(lambda: launch.fit_burg(x, 4), count * n * (4 * 6 + 3 * 4)),
        "Hudgins' sums": Job(lambda: launch.hudgins_sums(x), count * n * 16),
        "moments": Job(lambda: launch.moment_sums(x), count * n * 18),
        "sample entropy": Job(lambda: launch.template_matches(x, radius, 2), count * n * n // 2 * 8),
    }
    with threads(1):
        rates = {name: 1e-9 / statistics.median(own) for name, own in bench.time(jobs).items()}
    best = rates.pop("peak")
    for name, rate in rates.items():
        yield Row(
            name,
            "a float32 matrix product",
            f"{100 * rate / best:.0f}% of the peak",
            "",
            f"{number(rate)} against {number(best)} GFLOP/s",
        )
