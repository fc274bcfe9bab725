"""Measure the time and memory of feature tables: python -m scripts.tables.feature_tables DIR [--only NAME]

DIR holds the data set 3dc. The script also writes up to 1.5 GB of noise into a temporary folder. Times are
the process's CPU time on one thread, the least of several alternating runs. Memory is the peak of resident
anonymous and shared memory, as Linux reports it.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import emgtorch
from emgtorch.data.windowing import Windowing
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments
from scripts.tables.large_data import CHANNELS, FS, POLL_INTERVAL_S, resident_gigabytes

WINDOWING = Windowing(250, 50)
N_RUNS = 5
FEATURES = "rms", "htd", "mswt", "ar_garch"
NOISE_PATTERN = "{subject}_{label}.npy"


class Files(NamedTuple):
    """A folder of recordings, with the pattern and the list of its files."""

    title: str
    folder: Path
    pattern: str
    paths: Sequence[Path]


def write_noise(folder: Path, n_files: int, minutes: float) -> Files:
    """Write binary files of noise, which are the fastest to read. Each subject has two."""
    folder.mkdir()
    paths = [folder / NOISE_PATTERN.format(subject=k // 2 + 1, label=k % 2) for k in range(n_files)]
    for seed, path in enumerate(paths):
        shape = round(minutes * 60 * FS), CHANNELS
        np.save(path, np.random.default_rng(seed).integers(-1000, 1000, shape, np.int16))
    return Files(f"{n_files} × {minutes:g} min, `.npy`", folder, NOISE_PATTERN, paths)


def read_and_compute(features: emgtorch.FeatureSet, files: Files) -> None:
    """Do the least that any table needs: read each file, and compute the features of its windows."""
    for path in files.paths:
        features(WINDOWING.cut(emgtorch.read(path, FS).signal.float(), FS))


def least_cpu_seconds(jobs: Sequence[Callable[[], Any]]) -> list[float]:
    """Run the jobs in turn, several times, and return the least CPU time of each."""
    seconds = np.empty((N_RUNS, len(jobs)))
    for run, k in np.ndindex(seconds.shape):
        start = time.process_time()
        jobs[k]()
        seconds[run, k] = time.process_time() - start
    return seconds.min(0).tolist()


def speed_table(data_folder: Path, scratch: Path) -> str:
    """Compare writing a table with only reading the files and computing their features."""
    participant = data_folder / "3dc" / "Participant1"
    paths = sorted(participant.glob("*/EMG/*.txt"))
    pattern = "{session}/EMG/3dc_EMG_gesture_{repetition}_{label}.txt"
    text_files = Files(f"{len(paths)} text files of 3dc", participant, pattern, paths)
    small_files = write_noise(scratch / "small", n_files=6, minutes=2)
    large_files = write_noise(scratch / "large", n_files=12, minutes=10)  # Their samples stay on disk.
    rows = []
    for files, names in (text_files, FEATURES), (small_files, FEATURES), (large_files, FEATURES[:2]):
        for name in names:
            features = emgtorch.FeatureSet([name], FS)
            sizes = WINDOWING.length_ms, WINDOWING.step_ms
            options: dict[str, Any] = {"pattern": files.pattern, "fs": FS, "device": "cpu", "progress": False}
            write = partial(features.table, files.folder, *sizes, overwrite=True, **options)
            writers = [partial(write, output=scratch / f"table.{suffix}") for suffix in ("parquet", "csv")]
            baseline, *times = least_cpu_seconds([partial(read_and_compute, features, files), *writers])
            ratios = [f"{seconds / baseline:.2f}" for seconds in times]
            rows.append(
                [files.title, f"`{name}`", str(len(features.names(CHANNELS))), f"{baseline:.2f}", *ratios]
            )
            print(*rows[-1], sep=" | ", flush=True)
    headings = ["files", "features", "columns", "read and compute (s)", "Parquet (ratio)", "CSV (ratio)"]
    return markdown_table(headings, rows)


def peak_gigabytes(arguments: Sequence[Any], scratch: Path) -> float:
    """Run `emgtorch features` in a new process, and return its peak memory."""
    command = [sys.executable, "-m", "emgtorch", "features", *map(str, arguments)]
    environment = os.environ | {"EMGTORCH_CACHE": str(scratch / "cache")}
    peak = 0.0
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, resident_gigabytes(process.pid))
            time.sleep(POLL_INTERVAL_S)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed")
    return peak


def memory_table(data_folder: Path, scratch: Path) -> str:
    """Measure the command's peak memory on some data, and on ten times as much."""
    rows = []
    output = scratch / "table.parquet"
    for n_files, minutes in (12, 10), (120, 10), (1, 120), (1, 1200):
        with tempfile.TemporaryDirectory(dir=scratch) as parent:
            files = write_noise(Path(parent, "noise"), n_files, minutes)
            data = [files.folder, "--pattern", files.pattern] if n_files > 1 else files.paths
            sizes = ["--window-ms", WINDOWING.length_ms, "--step-ms", WINDOWING.step_ms]
            peak = peak_gigabytes([*data, *sizes, "--fs", FS, "-o", output, "--overwrite"], scratch)
            gigabytes = (
                sum(path.stat().st_size for path in files.paths) / 1e9,
                output.stat().st_size / 1e9,
                peak,
            )
        rows.append([files.title, *(f"{value:.2f}" for value in gigabytes)])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown_table(["files", "their size (GB)", "Parquet file (GB)", "peak memory (GB)"], rows)


TABLES = {"speed": speed_table, "memory": memory_table}


def main() -> None:
    data_folder, names = parse_table_arguments(__doc__, TABLES)
    torch.set_num_threads(1)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            replace_block(RESULTS, f"feature table {name}", TABLES[name](data_folder, Path(scratch)))


if __name__ == "__main__":
    main()
