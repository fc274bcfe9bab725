"""Benchmarks of AR-GARCH fitting: its speed, and the likelihood that it reaches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import emgtorch.functional as F
from emgtorch.benchmark import baselines
from emgtorch.benchmark.timing import Bench, Row, Workload, compare_cost, compare_speed, limit_threads
from emgtorch.data.loading import load_dataset
from emgtorch.kernels.backend import BackendName, backend_for, use_backend
from emgtorch.models.decoder import Decoder

_MODEL_NAME = "AR(9)-GARCH(1,1)"
_LIKELIHOOD_TOLERANCE = 1e-3  # Log-likelihoods that differ by no more than this count as equal.
_N_SERIES_FOR_R = 1000


def _fit(
    x: Tensor, backend: BackendName = "auto", backward: bool = False, n_threads: int = 1, order: int = 1
) -> None:
    """Fit AR(9)-GARCH(order, order) to series (rows, time), and optionally backpropagate."""
    torch.set_num_threads(n_threads)
    with use_backend(backend):
        ar = F.fit_ar(x.detach().requires_grad_(backward), 9)
        garch = F.fit_garch(ar.residuals, order, order)
        if backward:
            parameters = ar.intercept, ar.coefficients, garch.omega, garch.alpha, garch.beta
            sum(parameter.sum() for parameter in parameters).backward()  # type: ignore[union-attr]
    torch.set_num_threads(1)


def _compare_tseries(bench: Bench, x: Tensor) -> Row:
    """Compare GARCH(1,1) alone with R's tseries on standardised residuals, in speed and in likelihood."""
    e = F.fit_ar(x, 9).residuals
    e = e[e.any(1)]  # Flat series cannot be standardised.
    e = e / e.square().mean(1, keepdim=True).sqrt()
    subset = e[:_N_SERIES_FOR_R].cpu().double()
    times = []
    baseline_times = []
    single_repeat = replace(bench, folder=None, repeats=1)
    for _ in range(bench.repeats):  # R measures its own time, so the two sides alternate here.
        times += single_repeat.time({"emgtorch": Workload(lambda: F.fit_garch(e), len(e))})["emgtorch"]
        seconds, parameters = baselines.tseries_garch(subset.numpy())
        baseline_times.append(seconds / len(subset))
    omega, alpha, beta = torch.from_numpy(parameters).T
    fit = F.fit_garch(e[:_N_SERIES_FOR_R])
    gap = F.garch_log_likelihood(subset, fit.omega.cpu(), fit.alpha.cpu(), fit.beta.cpu())
    gap -= F.garch_log_likelihood(subset, omega, alpha[:, None], beta[:, None])
    gap = gap[alpha + beta <= 1]  # Unlike emgtorch, tseries does not bound alpha + beta.
    row = compare_speed("GARCH(1,1)", "R's tseries", times, baseline_times)
    percent = 100 * (gap >= -_LIKELIHOOD_TOLERANCE).double().mean()
    return row._replace(detail=f"{row.detail}; as likely in {percent:.1f}% of its stationary fits")


def fits(bench: Bench) -> Iterator[Row]:
    """Time AR-GARCH fits per series, against the installed baselines and against variants of the fit."""
    x = bench.windows(1000 if bench.device.type == "cpu" else 10_000).flatten(0, 1)
    subset = x[:60].double().numpy()
    x = x.to(bench.device)
    long_windows = F.simulate_garch(
        torch.full((160,), 0.05), [0.1], [0.85], 12_500, torch.Generator().manual_seed(0)
    ).to(x.device)
    short_windows = long_windows[:, :12_400].reshape(-1, 200)
    jobs = {
        "kernel": Workload(lambda: _fit(x), len(x)),
        "backward": Workload(lambda: _fit(x, backward=True), len(x)),
        "(2,2)": Workload(lambda: _fit(x, order=2), len(x)),
        "(2,2) backward": Workload(lambda: _fit(x, backward=True, order=2), len(x)),
        "threads": Workload(lambda: _fit(x, n_threads=2), len(x)),
        "torch": Workload(lambda: _fit(x[: len(x) // 3], "torch"), len(x) // 3),
        "long": Workload(lambda: _fit(long_windows), long_windows.numel() // 200),
        "cut": Workload(lambda: _fit(short_windows), len(short_windows)),
    }
    baseline_jobs = {}
    if baselines.is_installed("arch", "statsmodels"):
        baseline_jobs["AutoReg + arch"] = Workload(lambda: baselines.autoreg_and_arch(subset), len(subset))
    if baselines.is_installed("scivol"):
        baseline_jobs["lstsq + scivol"] = Workload(lambda: baselines.lstsq_and_scivol(subset), len(subset))
    with limit_threads(1):
        times = bench.time(jobs | baseline_jobs)
        if baselines.has_tseries():
            yield _compare_tseries(bench, x)
    for baseline in baseline_jobs:
        yield compare_speed(_MODEL_NAME, baseline, times["kernel"], times[baseline])
    if "AutoReg + arch" in baseline_jobs:
        yield compare_speed(
            f"{_MODEL_NAME}, torch path", "AutoReg + arch", times["torch"], times["AutoReg + arch"]
        )
    yield compare_speed(_MODEL_NAME, "its torch path", times["kernel"], times["torch"])._replace(ratio=None)
    yield compare_cost("forward and backward", "forward alone", times["backward"], times["kernel"])
    yield compare_cost("AR(9)-GARCH(2,2)", _MODEL_NAME, times["(2,2)"], times["kernel"])
    yield compare_cost(
        "AR(9)-GARCH(2,2) with gradients",
        f"{_MODEL_NAME} with gradients",
        times["(2,2) backward"],
        times["backward"],
    )
    yield compare_cost(
        "simulated windows of 12,500 samples",
        "the same, cut into windows of 200",
        times["long"],
        times["cut"],
    )
    if x.is_cpu:
        row = compare_speed("two threads", "one thread", times["threads"], times["kernel"])
        yield row._replace(ratio=None)


def standard_errors(bench: Bench, n_windows: int = 1000) -> Iterator[Row]:
    """Time the robust standard errors of GARCH(1,1) against `arch`, on the same windows and one thread."""
    if not baselines.is_installed("arch"):
        return
    e = F.fit_ar(_single_channels(bench, n_windows, "3dc").double(), 9).residuals
    e = e[e.any(1)]
    e = e / e.square().mean(1, keepdim=True).sqrt()  # The optimiser of `arch` needs a variance near 1.
    series = e.numpy()
    e = e.to(bench.device)
    fit = F.fit_garch(e)
    results = [baselines.arch_garch(row) for row in series]
    jobs = {
        "errors": lambda: F.garch_standard_errors(e, fit),
        "arch errors": lambda: [baselines.arch_standard_errors(result) for result in results],
        "both": lambda: F.garch_standard_errors(e, F.fit_garch(e)),
        "arch both": lambda: [baselines.arch_standard_errors(baselines.arch_garch(row)) for row in series],
    }
    with limit_threads(1):
        times = bench.time({name: Workload(job, len(e)) for name, job in jobs.items()})
    for work, job in (
        ("standard errors of a GARCH(1,1) fit", "errors"),
        ("standard errors and the fit", "both"),
    ):
        yield compare_speed(work, "arch", times[job], times[f"arch {job}"])._replace(on_chart=False)


def _single_channels(bench: Bench, n_windows: int, name: str) -> Tensor:
    """Draw windows of a data set, and take one channel of each, in rotation: (n_windows, time)."""
    windows = bench.windows(n_windows, name)
    indices = torch.arange(len(windows))
    return windows[indices, indices % windows.shape[1]]


def likelihood(bench: Bench, n_windows: int = 3000) -> Iterator[Row]:
    """Report the percentage of windows whose log-likelihood is at most 0.001 below that of `arch`."""
    for name in "3dc", "biopatrec", "uci-basic-hand":
        dataset = bench.dataset(name)
        if dataset is None or not baselines.is_installed("arch"):
            continue
        e = F.fit_ar(_single_channels(bench, n_windows, name), 9).residuals
        e = e[e.any(1)]
        kernel_backend = backend_for(bench.device)
        yield from _compare_likelihoods(bench, e, 1, dataset.title, [kernel_backend, "torch"])
        yield from _compare_likelihoods(bench, e[: n_windows // 3], 2, dataset.title, [kernel_backend])


def _compare_likelihoods(
    bench: Bench, e: Tensor, order: int, title: str, backends: list[BackendName]
) -> Iterator[Row]:
    """Yield one row per backend, comparing its GARCH(order, order) maxima with those of `arch`."""
    arch_values = np.array([baselines.arch_log_likelihood(row, order) for row in e.double().numpy()])
    for backend in dict.fromkeys(backends):
        with use_backend(backend):
            fit = F.fit_garch(e.to(bench.device), order, order)
        parameters = fit.omega.cpu(), fit.alpha.cpu(), fit.beta.cpu()
        gap = F.garch_log_likelihood(e.double(), *parameters).numpy() - arch_values
        yield Row(
            f"likelihood of GARCH({order},{order}) on {title}, {backend}",
            "arch",
            f"{100 * np.mean(gap >= -_LIKELIHOOD_TOLERANCE):.2f}% as high",
            "",
            f"{len(e)} windows; {100 * np.mean(gap > _LIKELIHOOD_TOLERANCE):.1f}% are higher",
        )


def growth(bench: Bench) -> Iterator[Row]:
    """Measure how the time grows with the number of channels and the sampling rate, on simulated data."""
    model = Decoder.preset("adaptive", layout="ring")
    datasets = [
        load_dataset("simulated", subjects=[1], channels=n_channels, fs=1000) for n_channels in (8, 32)
    ]
    # A minute of 4 channels of noise, whose amplitude switches every second.
    bursts = torch.tensor([1.0, 10.0]).repeat(30)
    signals = {fs: bursts.repeat_interleave(fs) * torch.randn(4, len(bursts) * fs) for fs in (1000, 10_000)}
    with limit_threads(1):
        fit_times = bench.time(
            {str(i): Workload(partial(model.fit, data), 1) for i, data in enumerate(datasets)}
        )
        detection_times = bench.time(
            {str(fs): Workload(partial(F.find_contractions, x, fs), 1) for fs, x in signals.items()}
        )
    for work, against, (small_times, large_times) in (
        ("fitting adaptive on 32 simulated channels", "on 8", fit_times.values()),
        ("find_contractions at 10 kHz, simulated", "at 1 kHz", detection_times.values()),
    ):
        yield compare_cost(work, against, large_times, small_times)._replace(on_cpu=True)
