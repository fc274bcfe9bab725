"""Measure memory use and time on large data sets: python -m scripts.tables.large_data DIR [--only JOB ...]

The script writes 12 GB of noise into DIR, and keeps the files for the next call. Each job trains in a
separate process. Its memory use is the peak of resident anonymous and shared memory, as Linux reports it.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.manual.markdown import RESULTS, markdown_table, replace_block

FS = 1000
CHANNELS = 10
CLASSES = 3
REPETITIONS = 4
BYTES_PER_SAMPLE = 2  # The files hold int16.
POLL_INTERVAL_S = 0.01
PATTERN = "subject{subject}/class{label}_rep{repetition}.npy"
_SINGLE_FIT_CODE = """
import sys, emgtorch
data = emgtorch.load_dataset("folder", root=sys.argv[1], pattern=sys.argv[2], fs=1000)
emgtorch.Decoder.preset("htd_lda").fit(data)
"""
_DATA_MODULE_CODE = """
import sys, emgtorch
data = emgtorch.load_dataset("folder", root=sys.argv[1], pattern=sys.argv[2], fs=1000, on_disk=True)
options = {"preprocess": ["notch", "remove_offset"], "augment": "gain", "batch_info": True}
for batch in emgtorch.DataModule(data, "none", validation=False, **options).train_dataloader():
    pass
"""
_OWN_METHOD_CODE = """
import sys, emgtorch, lightning, torch

class Spatial(torch.nn.Conv1d):
    def forward(self, x):
        return super().forward(x).var(-1).log()

class Mine(lightning.LightningModule):
    def __init__(self, inputs, outputs, batch_size=256):
        super().__init__()
        self.layer = torch.nn.Linear(inputs, outputs)

    def forward(self, x):
        return self.layer(x)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

data = emgtorch.load_dataset("folder", root=sys.argv[1], pattern=sys.argv[2], fs=1000, on_disk=True)
training = emgtorch.Training(batch_info=True, max_epochs=1)
emgtorch.Decoder([Spatial(10, 4, 1), "htd"], Mine, training=training).fit(data)
"""
_OWN_METHOD = "a learnable feature and a `LightningModule`, one epoch"


class Job(NamedTuple):
    """A training job on a data set of noise.

    Attributes:
        title: The row's label.
        n_subjects: The number of subjects.
        hours: The total duration of the recordings.
        overrides: The Hydra overrides of `emgtorch train`, or None to run `code`.
        code: A program that gets the folder and the pattern. By default it fits one model on all the data.
    """

    title: str
    n_subjects: int
    hours: float
    overrides: list[str] | None
    code: str = _SINGLE_FIT_CODE

    @property
    def gigabytes(self) -> float:
        """The total size of the data set's files."""
        return self.hours * 3600 * FS * CHANNELS * BYTES_PER_SAMPLE / 1e9


JOBS = {
    "by_subject_tenth": Job("`htd_lda` by subject", 2, 1.2, ["model=htd_lda"]),
    "by_subject": Job("`htd_lda` by subject", 20, 12, ["model=htd_lda"]),
    "convnet": Job(
        "`convnet` across subjects, a window every 50 ms, one epoch",
        3,
        3,
        ["model=convnet", "split=subject", "window.step_ms=50", "model.head={convnet:{epochs:1}}"],
    ),
    "one_model_tenth": Job("`htd_lda`, one model of all", 10, 14, None),
    "one_model": Job("`htd_lda`, one model of all", 100, 140, None),
    "data_module_tenth": Job("`DataModule` with a filter, one epoch", 2, 1.2, None, _DATA_MODULE_CODE),
    "data_module": Job("`DataModule` with a filter, one epoch", 20, 12, None, _DATA_MODULE_CODE),
    "own_method_tenth": Job(_OWN_METHOD, 2, 1.2, None, _OWN_METHOD_CODE),
    "own_method": Job(_OWN_METHOD, 20, 12, None, _OWN_METHOD_CODE),
}


def write_noise(folder: Path, job: Job) -> None:
    """Write any missing file of each subject, class and repetition. Each class has one louder channel."""
    n_samples = round(job.hours * 3600 * FS / (job.n_subjects * CLASSES * REPETITIONS))
    for subject, label, repetition in np.ndindex(job.n_subjects, CLASSES, REPETITIONS):
        file = folder / PATTERN.format(subject=subject + 1, label=label, repetition=repetition + 1)
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            generator = np.random.default_rng([subject, label, repetition])
            noise = generator.integers(-1000, 1000, (n_samples, CHANNELS), np.int16)
            noise[:, label] *= 2
            np.save(file, noise)


def resident_gigabytes(pid: int) -> float:
    """Return a process's resident anonymous and shared memory in GB, which excludes mapped files."""
    status = Path(f"/proc/{pid}/status").read_text(encoding="utf-8")
    return sum(map(int, re.findall(r"Rss(?:Anon|Shmem):\s+(\d+) kB", status))) * 1024 / 1e9


def measure(folder: Path, job: Job) -> tuple[float, float]:
    """Run a job with an empty feature cache, and return its peak memory in GB and its time in seconds."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        command = ["-c", job.code, str(folder), PATTERN]
        if job.overrides is not None:
            data = ["data=folder", f"data.root={folder}", f"data.pattern='{PATTERN}'", f"data.fs={FS}"]
            run = [f"cache.folder={scratch}/cache", f"hydra.run.dir={scratch}/run", "wandb.mode=disabled"]
            command = ["-m", "emgtorch", "train", *data, *job.overrides, *run]
        start = time.perf_counter()
        peak = 0.0
        with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = max(peak, resident_gigabytes(process.pid))
                time.sleep(POLL_INTERVAL_S)
        if process.returncode:
            sys.exit(f"{job.title} failed")
        return peak, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--only", nargs="+", choices=JOBS, help="only print these jobs' rows")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.only or JOBS:
        job = JOBS[name]
        folder = arguments.root.resolve() / f"{job.n_subjects}-people-{job.hours:g}-hours"
        write_noise(folder, job)
        peak, seconds = measure(folder, job)
        sizes = str(job.n_subjects), f"{job.hours:g}", f"{job.gigabytes:.2f}"
        rows.append([job.title, *sizes, f"{peak:.2f}", f"{seconds:.0f}"])
        print(*rows[-1], sep=" | ", flush=True)
    if not arguments.only:
        headings = ["job", "people", "hours", "files (GB)", "memory (GB)", "seconds"]
        replace_block(RESULTS, "large data", markdown_table(headings, rows))


if __name__ == "__main__":
    main()
