"""The mode, project and names of a job's W&B run. Each test uses a temporary home folder."""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from conftest import TINY_OVERRIDES
from wandb_server import read_offline_keys, read_run_settings, server  # noqa: F401

from emgtorch.errors import EmgtorchError, EmgtorchWarning
from emgtorch.report.page import Report
from emgtorch.tracking.job_run import latest_run_id
from emgtorch.tracking.tracker import Tracking

PRINT_MODE_CODE = "from emgtorch.tracking.tracker import Tracking; print(Tracking({!r}).resolve_mode())"


@pytest.mark.slow
def test_mode_follows_wandb_login_and_settings(tmp_path):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("WANDB", "XDG", "NETRC"))
    }
    environment |= {
        "HOME": str(tmp_path),
        "USERPROFILE": str(tmp_path),  # This is the home folder on Windows.
        "WANDB_ERROR_REPORTING": "false",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
    }

    def run_python(*arguments):
        options = {"env": environment, "cwd": tmp_path, "stdin": subprocess.DEVNULL, "timeout": 120}
        return subprocess.check_output([sys.executable, *arguments], encoding="utf-8", **options).strip()

    assert run_python("-c", PRINT_MODE_CODE.format("online")) == "offline"
    run_python("-c", f"import wandb; wandb.login(key={'a' * 40!r}, verify=False)")
    assert run_python("-c", PRINT_MODE_CODE.format("auto")) == "online"
    for command in "offline", "disabled":
        run_python("-m", "wandb", command)
        assert run_python("-c", PRINT_MODE_CODE.format("auto")) == command
    assert run_python("-c", PRINT_MODE_CODE.format("online")) == "online"


WANDB_VARIABLES = {
    "WANDB_PROJECT": "from-env",
    "WANDB_ENTITY": "team",
    "WANDB_RUN_GROUP": "week 1",
    "WANDB_NAME": "baseline",
    "WANDB_TAGS": "pilot,emg",
    "WANDB_RUN_ID": "my-run",
}


def start_run(tracking, folder):
    """Open and finish a run, and return the settings with which it was started."""
    with tracking.run(folder, "job", {}, "sweep", ["emg"]):
        pass
    (run,) = read_run_settings(folder)
    return run


@pytest.mark.usefixtures("server")
def test_default_run_names(tmp_path):
    run = start_run(Tracking("offline"), tmp_path)
    assert (run.project, run.run_group, run.display_name, run.tags) == ("emgtorch", "sweep", "job", ["emg"])


@pytest.mark.usefixtures("server")
def test_config_overrides_environment_which_overrides_defaults(tmp_path):
    os.environ.update(WANDB_VARIABLES)
    run = start_run(Tracking("offline"), tmp_path / "first")
    assert (run.project, run.entity, run.run_group) == ("from-env", "team", "week 1")
    assert (run.display_name, run.tags, run.run_id) == ("baseline", ["emg", "pilot"], "my-run")
    assert latest_run_id(tmp_path / "first") == "my-run"
    run = start_run(Tracking("offline", "typed", "lab", "week 2"), tmp_path / "second")
    assert (run.project, run.entity, run.run_group) == ("typed", "lab", "week 2")


@pytest.mark.usefixtures("server")
@pytest.mark.slow
def test_train_uses_wandb_project_and_resumes_run_with_stored_project(train, tmp_path):
    os.environ["WANDB_PROJECT"] = "from-env"
    first = train("model=htd_lda", "wandb.project=emgtorch")
    assert yaml.safe_load(Path("run/config.yaml").read_text("utf-8"))["wandb"]["project"] == "emgtorch"
    assert train("model=htd_lda", "wandb.mode=offline")["accuracy"] == first["accuracy"]
    assert [run.project for run in read_run_settings(tmp_path / "run")] == ["from-env"]


@pytest.mark.parametrize(
    ("setting", "value"),
    [("project", "lab/emg"), ("project", "a:b"), ("project", "x" * 129), ("entity", "a#b"), ("group", " ")],
)
def test_invalid_name_is_rejected_before_the_job_starts(command, setting, value):
    with pytest.raises(SystemExit, match=f"wandb.{setting} (cannot contain|must have)"):
        command("train", *TINY_OVERRIDES, f"wandb.{setting}='{value}'", "hydra.run.dir=run")
    assert not Path("run/config.yaml").exists()


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("WANDB_PROJECT", "lab/emg"),
        ("WANDB_TAGS", "a,,b"),
        ("WANDB_TAGS", "x" * 65),
        ("WANDB_RUN_ID", "a/b"),
        ("WANDB_INIT_TIMEOUT", "soon"),
        ("WANDB_FINISH_TIMEOUT", "-1"),
    ],
)
def test_invalid_variable_is_rejected_unless_wandb_is_disabled(monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    with pytest.raises(EmgtorchError, match=variable):
        Tracking()
    assert Tracking("disabled").resolve_mode() == "disabled"


def log_report(folder):
    report = Report("A study")
    report.add_table("Scores", ["subject", "accuracy"], [["1", 0.9]])
    with Tracking("offline").run(folder, "job", {}, None, []) as run:
        report.log(run())


@pytest.mark.usefixtures("server")
def test_tables_are_logged_without_writable_home_folder(tmp_path, monkeypatch):
    if version("wandb").startswith("0.21."):
        monkeypatch.setenv("WANDB_CACHE_DIR", str(tmp_path / "cache"))
    Path.home().write_text("a file, so that nothing can be written under it")
    log_report(tmp_path / "job")
    assert read_offline_keys(tmp_path / "job") >= {"report", "scores"}
    assert "WANDB_DATA_DIR" not in os.environ


@pytest.mark.usefixtures("server")
def test_unwritable_staging_folder_loses_only_the_tables(tmp_path):
    (tmp_path / "file").touch()
    os.environ["WANDB_DATA_DIR"] = str(tmp_path / "file")
    with pytest.warns(EmgtorchWarning, match="W&B could not log all of this run"):
        log_report(tmp_path / "job")
    assert {"report", "scores"} & read_offline_keys(tmp_path / "job") == {"report"}


@pytest.mark.usefixtures("server")
def test_job_finishes_if_wandb_cannot_start(command):
    os.environ["WANDB_BASE_URL"] += " is not a URL"
    output = command("train", *TINY_OVERRIDES, "model=htd_lda", "hydra.run.dir=run", "wandb.mode=offline")
    assert "W&B is off for this job" in output.err
    assert json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))["accuracy"] > 0.5


@pytest.mark.usefixtures("server")
def test_crashed_service_is_replaced_for_the_next_job(tmp_path):
    import wandb

    def kill_service():
        with Tracking("offline").run(tmp_path / "first", "job", {}, None, []) as run:
            run()
            service = wandb.setup()._connection._proc._process
            service.kill()
            service.wait()
            run().log({"lost": 1})

    with pytest.warns(EmgtorchWarning, match="W&B could not log all of this run"):
        kill_service()
    log_report(tmp_path / "second")
    assert "report" in read_offline_keys(tmp_path / "second")


@pytest.mark.usefixtures("server")
@pytest.mark.long
def test_spawned_ddp_fit_logs_through_its_parent(command, tmp_path):
    network = "model=argarch_mlp", "model.features=[htd]", "model.head.mlp.epochs=2", "split=none"
    command(
        "train",
        *TINY_OVERRIDES,
        *network,
        "processes=2",
        "device=cpu",
        "wandb.mode=offline",
        "hydra.run.dir=run",
    )
    assert {"all/fit 1/val_loss", "val_loss", "fit/pass"} <= read_offline_keys(tmp_path / "run")
