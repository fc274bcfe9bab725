"""Resuming, overwriting and locking a run's folder, without changing any of the user's files."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import read_all_files

import emgtorch
from emgtorch import EmgtorchError
from emgtorch.filesystem import atomic
from emgtorch.options.configs import read_config
from emgtorch.runs import folder as folder_module
from emgtorch.runs.folder import first_differing_section, open_run_folder

STORED_DIR = Path(__file__).parents[1] / "stored"
MODEL = "model=htd_lda"
pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.mark.parametrize(
    "invalid_overrides", [["data=3dc", "data.root=nowhere"], ["split.test=[9]"]], ids=str
)
def test_failed_overwrite_leaves_old_run_intact(train, tmp_path, invalid_overrides):
    train(MODEL)
    before = read_all_files(tmp_path / "run")
    with pytest.raises(SystemExit):
        train("model=ar5_lda", "overwrite=true", *invalid_overrides)
    assert read_all_files(tmp_path / "run") == before


def test_overwrite_deletes_old_run_files_and_keeps_user_files(train, tmp_path):
    train(MODEL)
    user_files = [
        tmp_path / "run" / name for name in ("notes.txt", "figures/custom.png", "models/2/notes.txt")
    ]
    for file in user_files:
        file.write_text("user text")
    assert list(train("model=ar5_lda", "data.subjects=[1]", "overwrite=true")["subjects"]) == ["1"]
    assert all(file.read_text(encoding="utf-8") == "user text" for file in user_files)
    assert not [
        *tmp_path.glob("run/subjects/2*"),
        *tmp_path.glob("run/models/2/model*"),
        *tmp_path.glob("run/.*new"),
    ]


@pytest.mark.parametrize("name", ["config.yaml", "subjects/S1.csv", "figures/confusion.png", "metrics.json"])
@pytest.mark.parametrize("overwrite", ["true", "false"])
def test_folder_with_user_files_is_never_changed(train, tmp_path, name, overwrite):
    atomic.write_text(tmp_path / "run" / name, "user: 1")
    with pytest.raises(SystemExit, match="which no run of emgtorch wrote"):
        train(MODEL, f"overwrite={overwrite}")
    assert read_all_files(tmp_path / "run") == {name: b"user: 1"}


def test_second_run_is_rejected_until_the_first_is_killed(train, tmp_path):
    code = "from pathlib import Path; from emgtorch.filesystem.managed_folder import ManagedFolder\n"
    code += "with ManagedFolder(Path('run'), 'run', ''): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        with pytest.raises(SystemExit, match="another run is using"):
            train(MODEL)
        first.kill()
    assert train(MODEL)["model"] == "htd_lda"


def test_interrupted_overwrite_is_completed(tmp_path, monkeypatch):
    with open_run_folder(tmp_path, {}, False) as folder:
        folder.write("metrics.json", "old")
        folder.write("tables/old.csv", "old")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            folder_module, "_commit_staged_run", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        with open_run_folder(tmp_path, {}, True) as folder:
            folder.write("metrics.json", "new")
    assert (tmp_path / "metrics.json").read_text(encoding="utf-8") == "old"
    with open_run_folder(tmp_path, {}, False) as folder:
        assert folder.files == {"config.yaml", "metrics.json"}
    assert (tmp_path / "metrics.json").read_text(encoding="utf-8") == "new"


def test_marker_cannot_name_a_file_outside_its_folder(tmp_path):
    atomic.write_json(tmp_path / "run/.emgtorch-run.json", {"format_version": 1, "files": ["../outside"]})
    with (
        pytest.raises(EmgtorchError, match="outside its folder"),
        open_run_folder(tmp_path / "run", {}, True),
    ):
        pass


def test_format_1_run_is_resumed_compared_and_overwritten(train, command, tmp_path):
    """The stored run is of simulated data, and must never be regenerated."""
    shutil.copytree(STORED_DIR / "format_1/run", tmp_path / "run")
    fresh = train(MODEL, folder="fresh")
    assert "0.0 ± 0.0" in command("compare", "run", "fresh").out
    (tmp_path / "run/subjects/2.json").unlink()
    (tmp_path / "run/models/2/model.safetensors").unlink()
    old_model = (tmp_path / "run/models/1/model.safetensors").read_bytes()
    assert train(MODEL)["confusion"] == fresh["confusion"]
    assert (tmp_path / "run/models/1/model.safetensors").read_bytes() == old_model
    assert emgtorch.load(tmp_path / "run/models/1").labels == [1, 2, 3]
    assert train("model=ar5_lda", "overwrite=true")["model"] == "ar5_lda"


def test_full_disk_error_names_the_file(tmp_path):
    with pytest.raises(OSError, match=r"No space left.*table\.csv"), atomic.writing(tmp_path / "table.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())


def test_a_run_from_before_a_trainer_setting_existed_can_be_resumed():
    trainer = read_config("trainer", "default")
    older = {key: value for key, value in trainer.items() if key != "batch_info"}
    assert first_differing_section({}, {"trainer": trainer}) is None
    assert first_differing_section({"trainer": older}, {"trainer": trainer}) is None
    assert (
        first_differing_section({"trainer": older}, {"trainer": trainer | {"batch_info": True}}) == "trainer"
    )
