"""A W&B outage never fails or stalls a job. The server is a mock on loopback, and the data is simulated."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import TINY_OVERRIDES, quick_preset
from wandb_server import read_offline_keys, server  # noqa: F401

from emgtorch import evaluate
from emgtorch.errors import EmgtorchWarning
from emgtorch.tracking import job_run
from emgtorch.tracking.guarded_run import GuardedRun
from emgtorch.tracking.tracker import EvaluationLogger, Tracking

MAX_TOTAL_WAIT_S = 30
SHORT_TIMEOUT_S = 0.3
SMALL_JOB = [*TINY_OVERRIDES, "model=htd_lda"]
SWEEP = ["train", "-m", *SMALL_JOB, "window.length_ms=150,200", "hydra.sweep.dir=sweep"]
EXPECTED_KEYS = {"by subject/accuracy", "test/score", "report", "subjects"}
OUTAGES = ["refusing", "silent"]


@pytest.fixture
def waits(server, monkeypatch):  # noqa: F811
    """Record the timeout of each wait during an outage, and shorten the actual wait."""
    timeouts = []
    call_with_timeout = job_run._call_with_timeout
    wait = GuardedRun.wait

    def shorten(seconds):
        if not server.is_silent or seconds == job_run._MAX_OFFLINE_S:
            return job_run._MAX_OFFLINE_S  # High CPU load must not be mistaken for an outage.
        timeouts.append(seconds)
        return seconds if seconds == job_run._MAX_TEARDOWN_S else SHORT_TIMEOUT_S

    monkeypatch.setattr(
        job_run, "_call_with_timeout", lambda seconds, function: call_with_timeout(shorten(seconds), function)
    )
    monkeypatch.setattr(GuardedRun, "wait", lambda run, seconds: wait(run, shorten(seconds)))
    return timeouts


def go_down_after_first_subject(server, monkeypatch, outage):  # noqa: F811
    log_subject = EvaluationLogger.log_subject

    def log_and_go_down(*arguments):
        log_subject(*arguments)
        server.go_down(outage)

    monkeypatch.setattr(EvaluationLogger, "log_subject", log_and_go_down)


def check_results(sweep, jobs):
    """Assert that every job of a sweep succeeded, and that its offline run is complete."""
    ranking = pd.read_csv(sweep / "ranking.csv")
    assert len(ranking) == jobs
    assert ranking["cause"].isna().all()
    for job in ranking["job"]:
        assert json.loads((sweep / f"{job}/metrics.json").read_text(encoding="utf-8"))["accuracy"] > 0.5
        assert read_offline_keys(sweep / str(job)) >= EXPECTED_KEYS


def folders_to_sync(messages):
    """Extract the folders from the `wandb sync` commands that the warnings suggest."""
    return [Path(folder) for folder in re.findall(r'`wandb sync (?:--append )?"(.*?)"`', messages)]


def sync(*arguments):
    import wandb

    wandb.teardown()  # Its service may still be writing the files.
    subprocess.run([sys.executable, "-m", "wandb", "sync", *arguments], check=True, timeout=120)


@pytest.mark.slow
def test_reachable_server_receives_everything_without_warning(server, waits, command):  # noqa: F811
    output = command("train", *SMALL_JOB, "hydra.run.dir=run", "wandb.artifacts=[models]")
    (run_id,) = server.runs
    assert {key for row in server.history(run_id) for key in row} >= EXPECTED_KEYS
    assert "W&B" not in output.err
    assert not list(Path("run").glob("wandb/offline-*"))


@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.slow
def test_sweep_waits_only_once_for_unreachable_server(server, waits, command, tmp_path, outage):  # noqa: F811
    server.go_down(outage)
    output = command(*SWEEP)
    check_results(tmp_path / "sweep", jobs=2)
    assert waits.count(job_run.MAX_START_S) == 1
    assert sum(waits) < MAX_TOTAL_WAIT_S
    assert [folder.parents[1].name for folder in folders_to_sync(output.err)] == ["0", "1"]


@pytest.mark.slow
def test_relaunched_sweep_retries_the_server(server, waits, command):  # noqa: F811
    server.go_down("silent")
    command("train", "-m", *SMALL_JOB, "seed=0", "hydra.sweep.dir=sweep")
    server.is_silent = False
    command("train", "-m", *SMALL_JOB, "seed=0,1", "hydra.sweep.dir=sweep")
    assert [run["displayName"].rpartition(" ")[2] for run in server.runs.values()] == ["seed=1"]


@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.slow
def test_sweep_survives_outage_during_a_job(server, waits, command, monkeypatch, tmp_path, outage):  # noqa: F811
    go_down_after_first_subject(server, monkeypatch, outage)
    output = command(*SWEEP, "wandb.artifacts=[models,predictions]")
    check_results(tmp_path / "sweep", jobs=2)
    first_job = waits[: waits.index(job_run.MAX_START_S)]
    assert job_run.MAX_START_S < sum(first_job) < MAX_TOTAL_WAIT_S
    assert "W&B did not get all of this run" in output.err
    assert [folder.parents[1].name for folder in folders_to_sync(output.err)] == ["0", "1"]


@pytest.mark.slow
def test_suggested_sync_command_completes_the_run(server, waits, command, monkeypatch):  # noqa: F811
    go_down_after_first_subject(server, monkeypatch, "silent")
    network = "model=argarch_mlp", "model.features=[htd]", "model.head.mlp.epochs=2"
    output = command("train", *TINY_OVERRIDES, *network, "hydra.run.dir=run")
    server.is_silent = False
    sync(*folders_to_sync(output.err))
    (run_id,) = server.runs
    history = server.history(run_id)
    assert [row["_step"] for row in history] == list(range(len(history)))
    assert [row["by subject/number"] for row in history if "by subject/number" in row] == [1, 2]
    losses = {f"subject {subject}/fit 1/train_loss" for subject in (1, 2)}
    assert {key for row in history for key in row} >= EXPECTED_KEYS | losses
    assert {row["fit/subject"] for row in history if "val_loss" in row} == {"1", "2"}


@pytest.mark.slow
def test_offline_run_segments_are_appended(server, tmp_path):  # noqa: F811
    for segment in 1, 2:
        with Tracking("offline").run(tmp_path, "job", {}, None, []) as run:
            run().log({"part": segment})
    sync(*sorted(tmp_path.glob("wandb/offline-run-*")))
    (run_id,) = server.runs
    assert [(row["_step"], row["part"]) for row in server.history(run_id)] == [(0, 1), (1, 2)]


def test_user_run_cannot_stall_evaluate(server, waits, tiny, tmp_path):  # noqa: F811
    import wandb

    run = wandb.init(dir=tmp_path, settings=wandb.Settings(silent=True, console="off"))
    server.go_down("silent")
    with pytest.warns(EmgtorchWarning, match="did not answer in time.*wandb sync"):
        result = evaluate(quick_preset("htd_lda"), tiny, wandb_run=run, progress=False)
    assert result.accuracy > 0.5
    assert len(waits) == 1
    assert waits[0] < MAX_TOTAL_WAIT_S


OUTAGE_PLUGIN = """
import os, urllib.request
from emgtorch.tracking.tracker import EvaluationLogger

log_subject = EvaluationLogger.log_subject

def log_and_go_down(*arguments):
    log_subject(*arguments)
    urllib.request.urlopen(os.environ["WANDB_BASE_URL"] + "/go-down").close()
    os.environ["WANDB_INIT_TIMEOUT"] = "0.3"

EvaluationLogger.log_subject = log_and_go_down
"""


@pytest.mark.slow
def test_process_exits_and_closes_its_output_after_outage(server, tmp_path):  # noqa: F811
    """A wandb service process that was left running would keep the output pipes open."""
    (tmp_path / "outage.py").write_text(OUTAGE_PLUGIN)
    process = subprocess.run(
        [sys.executable, "-m", "emgtorch", *SWEEP, "plugins=[outage]"],
        env=os.environ | {"WANDB_INIT_TIMEOUT": "600", "WANDB_FINISH_TIMEOUT": "0.3"},
        cwd=tmp_path,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert process.returncode == 0, process.stderr
    assert "Traceback" not in process.stderr
    assert len(folders_to_sync(process.stderr)) == 2
    check_results(tmp_path / "sweep", jobs=2)
