"""Benchmarks of feature extraction: its speed against other libraries, and how it scales."""

import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import emgtorch.functional as F
from emgtorch.benchmark import baselines
from emgtorch.benchmark.timing import (
    Bench,
    Row,
    Workload,
    compare_cost,
    compare_speed,
    format_number,
    limit_threads,
)
from emgtorch.feature_sets.feature_set import FeatureSet
from emgtorch.features.extractor import DEFAULT_FS

_LIBEMG_MAX_WINDOWS = {
    "TSTD": 3,
    "LS4": 100,
    "LS9": 100,
    "LS": 100,
    "SAMPEN": 3,
    "FUZZYEN": 2,
    "AR": 100,
    "CC": 100,
}
"""For the features and groups that are slow in LibEMG, the number of windows to time it on."""
_CALLS_PER_TURN = 5  # One call of a fast feature would measure how the other library left the cache.
_KYMORA_NAMES = {
    "mean": "mean",
    "var": "var",
    "mpk": "max",
    "skew": "skewness",
    "kurt": "kurtosis",
    "isd": "abs_energy",
    "rms": "root_mean_square",
    "mavfd": "mean_abs_change",
    "zc": "zero_crossings",
}
"""The features that both libraries have: emgtorch's name, and kymora's."""
_MEMORY_POLL_S = 0.005
_MAX_AR_ORDER = 99


def _compare_libemg_group(bench: Bench, windows: torch.Tensor, group: str) -> Row:
    """Time one of LibEMG's feature groups in both libraries."""
    extractor = baselines.libemg_extractor()
    features = FeatureSet([group], DEFAULT_FS)
    device_windows = windows.to(bench.device)
    numpy_windows = windows.double().numpy()[: _LIBEMG_MAX_WINDOWS.get(group)]
    members = extractor.get_feature_groups()[group]
    # LibEMG skips the name AR9, so request the same work through AR.
    options = {"AR_order": 9} if "AR9" in members else {}
    members = ["AR" if name == "AR9" else name for name in members]
    run_libemg = partial(extractor.extract_features, members, numpy_windows, options)
    jobs = {
        "emgtorch": Workload(partial(features, device_windows), device_windows[..., 0].numel()),
        "baseline": Workload(run_libemg, numpy_windows[..., 0].size),
    }
    with warnings.catch_warnings(action="ignore"):
        return compare_speed(f"group {group}", "libemg", *bench.time(jobs).values())


def each_feature(bench: Bench) -> Iterator[Row]:
    """Time each of LibEMG's features alone. The first two rows give the median and the lowest speed-up."""
    if (extractor := baselines.libemg_extractor()) is None:
        return
    windows = bench.windows(1000)
    rows = []
    with limit_threads(1), warnings.catch_warnings(action="ignore"):
        for name in extractor.get_feature_list():
            device_windows = windows.to(bench.device)
            numpy_windows = windows.double().numpy()[: _LIBEMG_MAX_WINDOWS.get(name)]
            features = FeatureSet([name], DEFAULT_FS)
            run_libemg = partial(extractor.extract_features, [name], numpy_windows)
            jobs = {
                "emgtorch": Workload(partial(features, device_windows), device_windows[..., 0].numel()),
                "baseline": Workload(run_libemg, numpy_windows[..., 0].size),
            }
            with suppress(ValueError):  # LibEMG's MDF fails under a recent NumPy.
                row = compare_speed(f"{name} alone", "libemg", *bench.time(jobs, _CALLS_PER_TURN).values())
                rows.append(row._replace(on_chart=False))
    ranked = sorted(rows, key=lambda row: row.ratio or 0)
    for label, row in {"median": ranked[len(ranked) // 2], "lowest": ranked[0]}.items():
        yield row._replace(
            work=f"each of {len(rows)} features alone, the {label}",
            detail=f"{row.work}: {row.detail}",
            on_chart=True,
        )
    yield from rows


def _compare_kymora(bench: Bench, windows: torch.Tensor) -> Iterator[Row]:
    """Time the features shared with kymora: all together, and the one with the lowest speed-up."""
    import kymora

    # With float32 input, kymora computes every feature, whether requested or not.
    series = windows.flatten(0, 1).double().numpy()
    device_windows = windows.to(bench.device)
    rows = []
    selections = [list(_KYMORA_NAMES), *([name] for name in _KYMORA_NAMES)]
    for names in selections:
        kymora_names = [_KYMORA_NAMES[name] for name in names]
        run_kymora = partial(kymora.extract_features, series, features=kymora_names, n_jobs=1)
        jobs = {
            "emgtorch": Workload(partial(FeatureSet(names, DEFAULT_FS), device_windows), len(series)),
            "baseline": Workload(run_kymora, len(series)),
        }
        work = f"{len(names)} shared features" if len(names) > 1 else f"{names[0]} alone, the lowest"
        rows.append(compare_speed(work, "kymora", *bench.time(jobs, _CALLS_PER_TURN).values()))
    combined_row, *single_rows = rows
    yield combined_row
    yield min(single_rows, key=lambda row: row.ratio or 0)


def _compare_entropies(bench: Bench, windows: torch.Tensor) -> Row:
    """Time fuzzy entropy against sample entropy."""
    subset = windows[:200].to(bench.device)
    jobs = {
        name: Workload(partial(FeatureSet([name], DEFAULT_FS), subset), subset[..., 0].numel())
        for name in ("sampen", "fuzzyen")
    }
    times = bench.time(jobs)
    return compare_cost("fuzzy entropy", "sample entropy", times["fuzzyen"], times["sampen"])


def _compare_antropy(bench: Bench, windows: torch.Tensor) -> Row:
    """Time sample entropy against antropy."""
    import antropy

    series = windows.flatten(0, 1).to(bench.device)
    subset = series[:500].cpu().double().numpy()
    jobs = {
        "emgtorch": Workload(lambda: F.sample_entropy(series, 2, 0.2), len(series)),
        "baseline": Workload(lambda: [antropy.sample_entropy(x, 2) for x in subset], len(subset)),
    }
    return compare_speed("sample entropy", "antropy", *bench.time(jobs).values())


def _compare_order_selection(bench: Bench) -> Row:
    """Time AR order selection against statsmodels, and count the epochs where both choose the same."""
    name = "emgdb" if bench.dataset("emgdb") else "3dc"
    epochs = bench.windows(96, name, 250)[:, 0].double()
    subset = epochs[:6].numpy()
    statsmodels_orders = partial(baselines.statsmodels_orders, max_order=_MAX_AR_ORDER)
    jobs = {
        "emgtorch": Workload(lambda: F.select_ar_order(epochs, _MAX_AR_ORDER), len(epochs)),
        "baseline": Workload(lambda: [statsmodels_orders(x) for x in subset], len(subset)),
    }
    work = f"AR orders 1-{_MAX_AR_ORDER}, {epochs.shape[1]} samples"
    row = compare_speed(work, "statsmodels", *bench.time(jobs).values())
    checked_epochs = epochs[:30]
    expected = [statsmodels_orders(x) for x in checked_epochs.numpy()]
    orders = F.select_ar_order(checked_epochs, _MAX_AR_ORDER)
    n_equal = sum(
        pair == (aic, mdl)
        for pair, aic, mdl in zip(expected, orders.aic.tolist(), orders.mdl.tolist(), strict=True)
    )
    return row._replace(detail=f"{row.detail}; the same orders in {n_equal} of {len(expected)}")


def features(bench: Bench) -> Iterator[Row]:
    """Time feature extraction per series, against each baseline library that is installed."""
    windows = bench.windows(1000)
    with limit_threads(1):
        if extractor := baselines.libemg_extractor():
            for group in extractor.get_feature_groups():
                yield _compare_libemg_group(bench, windows, group)
        if baselines.is_installed("kymora"):
            yield from _compare_kymora(bench, windows)
        yield _compare_entropies(bench, windows)
        if baselines.is_installed("antropy"):
            yield _compare_antropy(bench, windows)
        if baselines.is_installed("statsmodels"):
            yield _compare_order_selection(bench)._replace(on_cpu=True)


def resident_megabytes() -> float:
    """Return the process's resident memory in MiB on Linux, or NaN elsewhere."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    kibibytes = int(status.read_text(encoding="utf-8").split("VmRSS:")[1].split()[0])
    return kibibytes / 1024


def _run_with_peak_memory(function: Callable[[], Any]) -> tuple[Any, float]:
    """Call a function, and return its result and the peak rise in resident memory in MiB, by polling."""
    samples = [resident_megabytes()]
    done = threading.Event()

    def poll() -> None:
        while not done.wait(_MEMORY_POLL_S):
            samples.append(resident_megabytes())

    threading.Thread(target=poll, daemon=True).start()
    try:
        return function(), max(samples) - samples[0]
    finally:
        done.set()


def scaling(bench: Bench) -> Iterator[Row]:
    """Measure the time and the memory of ar_garch and HTD on a million series."""
    windows = bench.windows(1000).to(bench.device)
    extract = FeatureSet(["ar_garch", "htd"], DEFAULT_FS)
    windows = windows.repeat(1_000_000 // windows[..., 0].numel(), 1, 1)
    tenth = windows[: len(windows) // 10]
    with limit_threads(1):
        tenth_s_per_window = statistics.median(
            bench.time({"": Workload(lambda: extract(tenth), len(tenth))})[""]
        )
        start = time.perf_counter()
        table, megabytes = _run_with_peak_memory(lambda: extract(windows).cpu())
        seconds = time.perf_counter() - start
    work = "a million series, ar_garch and HTD"
    yield Row(
        work,
        "a tenth, for each series",
        f"{format_number(seconds / len(windows) / tenth_s_per_window)} times the time",
        "",
        f"{format_number(seconds)} s in all",
    )
    yield Row(work, "its input and output", f"{max(0, megabytes - table.nbytes / 2**20):.0f} MB more")
