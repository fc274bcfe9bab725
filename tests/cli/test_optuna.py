"""A sweep under Optuna: jobs with equal settings, as it proposes within a batch, and its storage."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import filelock
import pytest
from conftest import TINY

from emgtorch.cli import launchers
from emgtorch.cli.sweep import Job, note_death, place_job, run_in_sweep

SETTINGS = ["seed=1"]


def test_the_second_of_two_equal_jobs_waits_and_is_told_that_it_repeats(tmp_path, monkeypatch):
    first_works = threading.Event()
    second_asks = threading.Event()
    calls = []
    try_once = filelock.FileLock._acquire

    def noting_contention(lock):
        try_once(lock)
        if not lock.is_locked:
            second_asks.set()

    monkeypatch.setattr(filelock.FileLock, "_acquire", noting_contention)

    def work(is_repeat):
        first_works.set()
        assert second_asks.wait(60)
        calls.append(is_repeat)
        return 0.75

    def job(number):
        return run_in_sweep(work, place_job(tmp_path / str(number), SETTINGS, {}), SETTINGS)

    monkeypatch.setattr("emgtorch.cli.sweep.plain_messages", nullcontext)  # It is not thread-safe.
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(job, 0)
        assert first_works.wait(60)
        second = pool.submit(job, 1)
        assert first.result() == second.result() == 0.75
    assert calls == [False, True]
    assert not Job.read(tmp_path / "0").failed


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_cancelled_repeat_fails_a_finished_job_only_if_it_was_to_replace_it(tmp_path, overwrite):
    run_in_sweep(lambda _: 0.75, place_job(tmp_path / "0", SETTINGS, {}), SETTINGS)
    note_death(tmp_path / "0", SETTINGS, {"overwrite": overwrite}, "it was cancelled")
    assert Job.read(tmp_path / "0").failed == overwrite


RECORDER = """
import json, pathlib
from hydra.experimental.callback import Callback

class Scores(Callback):
    def on_job_end(self, config, job_return, **_):
        number = job_return.hydra_cfg.hydra.job.num
        pathlib.Path(f"score{number}.json").write_text(json.dumps(job_return.return_value))
"""


@pytest.mark.slow
def test_equal_proposals_under_a_parallel_launcher_return_one_score(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    (tmp_path / "recorder.py").write_text(RECORDER)
    words = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=2"]
    words += ["launcher=local", "hydra.launcher.n_jobs=2", "+hydra.callbacks.scores._target_=recorder.Scores"]
    words += ["model=htd_lda", "window.length_ms=choice(150)", "wandb.mode=disabled", "hydra.sweep.dir=sweep"]
    command = [sys.executable, "-m", "emgtorch", "train", *TINY, *words]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    scores = [json.loads((tmp_path / f"score{number}.json").read_text()) for number in range(2)]
    (metrics,) = tmp_path.glob("sweep/*/metrics.json")
    assert scores == 2 * [Job.read(metrics.parent).summary.score]


@pytest.mark.parametrize(
    ("optuna", "sqlalchemy", "storage", "is_refused"),
    [
        ("2.10.1", "2.0.36", "sqlite:///study.db", True),
        ("2.10.1", "1.4.54", "sqlite:///study.db", False),
        ("4.2.0", "2.0.36", "sqlite:///study.db", False),
        ("2.10.1", "2.0.36", "null", False),
    ],
)
def test_a_storage_that_optuna_cannot_open_is_refused_before_any_work(
    command, tmp_path, monkeypatch, optuna, sqlalchemy, storage, is_refused
):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    monkeypatch.setattr(launchers, "version", {"optuna": optuna, "sqlalchemy": sqlalchemy}.get)
    monkeypatch.setattr(launchers, "outlast_jobs", lambda _: sys.exit("the sweep starts"))
    words = "hydra/sweeper=optuna", f"hydra.sweeper.storage={storage}", "hydra.sweep.dir=sweep"
    with pytest.raises(
        SystemExit, match='pip install .* "sqlalchemy<2"' if is_refused else "the sweep starts"
    ):
        command("train", "-m", *words, "seed=choice(0,1)")
    assert (tmp_path / "sweep").exists() != is_refused
