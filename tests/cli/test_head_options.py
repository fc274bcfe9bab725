"""The options of the chosen head as Hydra settings: overriding, listing, sweeping and resuming them."""

import inspect
import json
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from conftest import TINY_OVERRIDES, slow_except

from emgtorch.cli import job
from emgtorch.heads.registry import HEADS, USER_HEADS, make_head
from emgtorch.models.storage import MODEL_FILE
from emgtorch.options.configs import CONFIG_FOLDER, config_names, read_preset

PLUGIN = """
import emgtorch
from torch import nn

@emgtorch.head
def mine(inputs, outputs, weight=0.1):
    return nn.Linear(inputs, outputs)
"""
SINGLE_HEAD_PRESETS = sorted(set(config_names("model")) - {"recommended", "select_channels"})
SMALL_SWEEP = "-m", "hydra.sweep.dir=sweep", "wandb.mode=disabled", "split=holdout", *TINY_OVERRIDES


@pytest.fixture
def shown_head(command):
    """Return a function that gives the head as `--cfg job` shows it."""
    return lambda *arguments: yaml.safe_load(command("train", *arguments, "--cfg", "job").out)["model"][
        "head"
    ]


@pytest.fixture
def job_heads(command, monkeypatch):
    """Return a function that runs `emgtorch train` up to its jobs, and gives the head that each receives."""

    def run(*arguments):
        heads = []

        def record_head(config, *_):
            heads.append(config["model"].get("head"))
            return 0.5  # A sweeper needs a score.

        monkeypatch.setattr(job, "run_job", record_head)
        command("train", *arguments)
        return heads

    return run


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """Write a plugin that registers the head "mine", and forget it afterwards."""
    (tmp_path / "my_method.py").write_text(PLUGIN)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield "plugins=[my_method]"
    sys.modules.pop("my_method", None)
    USER_HEADS.pop("mine", None)


@pytest.mark.parametrize(
    "preset", slow_except(SINGLE_HEAD_PRESETS, quick=["tcn", "argarch_mlp", "end_to_end"])
)
def test_cfg_job_shows_the_options_that_a_presets_head_is_built_with(shown_head, preset):
    assert shown_head(f"model={preset}") == make_head(read_preset(preset)["head"]).spec


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(HEADS))
def test_every_option_of_every_head_is_shown_and_can_be_set(shown_head, job_heads, name):
    options = list(inspect.signature(HEADS[name]).parameters)
    assert list(shown_head(f"model.head={name}")[name]) == options
    overrides = [f"model.head.{name}.{option}=7" for option in options]
    expected = {name: dict.fromkeys(options, 7)} if options else name
    assert job_heads(f"model.head={name}", *overrides) == [expected]


def test_cfg_job_shows_the_options_of_inner_heads_and_marks_required_ones(shown_head):
    members = shown_head("model=recommended")["ensemble"]["members"]
    assert members[2] == {"svm": {"kernel": "gaussian", "c": 5, "gamma": None}}
    assert shown_head("model=select_channels")["select"]["then"] == make_head("lda").spec
    assert shown_head("model.head=ensemble") == {"ensemble": {"members": "???"}}


@pytest.mark.parametrize(
    ("overrides", "head"),
    [
        ("model=tcn model.head.tcn.width=32", {"tcn": {"width": 32}}),
        ("model=embedded model.head=mlp model.head.mlp.hidden=64", {"mlp": {"hidden": 64}}),
        ("model.head.mlp.hidden=64 model.head=mlp", {"mlp": {"hidden": 64}}),
        ("model=convnet model.head.convnet.taps=3", {"convnet": {"filters": 64, "epochs": 12, "taps": 3}}),
        ("model=tcn model.head.tcn={width:8}", {"tcn": {"width": 8}}),
        ("model=tcn seed=8 model.head.tcn.width=${seed}", {"tcn": {"width": 8}}),
        (
            "model.head=select model.head.select.then.lda.shrinkage=0.5",
            {"select": {"then": {"lda": {"shrinkage": 0.5}}}},
        ),
        (
            "model.head.select.then.knn.k=1 model.head.select.then=knn model.head=select",
            {"select": {"then": {"knn": {"k": 1}}}},
        ),
        (
            "model.head={ensemble:{members:[lda,knn]}} model.head.ensemble.members.1.knn.k=1",
            {"ensemble": {"members": ["lda", {"knn": {"k": 1}}]}},
        ),
        (
            "model.head={ensemble:{members:[{lda:{}}]}} model.head.ensemble.members.0={knn:{k:1}}",
            {"ensemble": {"members": [{"knn": {"k": 1}}]}},
        ),
        (
            "model.head=sklearn model.head.sklearn.estimator=SVC model.head.sklearn.options.C=3",
            {"sklearn": {"estimator": "SVC", "options": {"C": 3}}},
        ),
    ],
)
def test_an_option_needs_no_plus_and_the_job_gets_only_what_was_set(job_heads, overrides, head):
    assert job_heads(*overrides.split()) == [head]


@pytest.mark.parametrize(
    ("overrides", "head"),
    [
        ("model=tcn", "tcn"),
        ("model.head=lda", "lda"),
        ("model=tcn +model.head.tcn.width=32", {"tcn": {"width": 32}}),
        ("model=tcn ++model.head.tcn.width=32", {"tcn": {"width": 32}}),
        ("model=convnet model.head={mlp:{hidden:8}}", {"mlp": {"hidden": 8}}),
        ("model=convnet ++model.head={mlp:{hidden:8}}", {"mlp": {"hidden": 8}}),
        ("model=embedded model.head={lda:{shrinkage:0.5}}", {"lda": {"shrinkage": 0.5, "repetitions": 4}}),
        ("model=embedded ~model.head.lda.repetitions", {"lda": {"shrinkage": 0.15}}),
        ("~model.head.mlp +model.head.knn.k=1", {"knn": {"k": 1}}),
        ("+model.head={knn:{k:1}} ~model.head.mlp", {"knn": {"k": 1}}),
        ("~model.head.mlp model.head=lda", "lda"),
        ("~model.head +model.head=qda", "qda"),
        ("~model.head", None),
    ],
)
def test_the_forms_of_earlier_releases_give_the_config_that_those_stored(job_heads, overrides, head):
    assert job_heads(*overrides.split()) == [head]


def test_adding_an_option_of_another_head_still_replaces_a_presets_head_but_warns(command):
    shown = command("train", "model=htd_lda", "+model.head.knn.k=1", "--cfg", "job")
    assert yaml.safe_load(shown.out)["model"]["head"] == {"knn": {"k": 1}}
    assert "+model.head.knn.k replaces the head lda by knn" in shown.err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model=tcn model.head.tcn.widht=32", "option of tcn 'widht'; did you mean width"),
        ("model=tcn +model.head.tcn.widht=32", "option of tcn 'widht'; did you mean width"),
        ("model=tcn model.head={tcn:{widht:32}} --cfg job", "option of tcn 'widht'; did you mean width"),
        ("model=recommended model.head.ensemble.members.2.svm.kernal=linear", "did you mean kernel"),
        ("model=tcn model.head.width=32", "as in model.head.tcn.width"),
        (
            "model=tcn model.head.mlp.hidden=8",
            "model.head.mlp.hidden is an option of mlp, but model.head is tcn",
        ),
        ("model.head.mlp.hidden=8 model.head=lda", "option of mlp, but model.head is lda"),
        ("model.head=lda +model.head.qda.pooling=1", "option of qda, but model.head is lda"),
        ("model.head=select model.head.select.then.knn.k=1", "but model.head.select.then is lda"),
        ("model=recommended model.head.ensemble.members.3.svm.c=1", "is a list of 3, numbered from 0"),
        ("model=end_to_end model.head.end_to_end.features.0.ar.order=2", "there is no setting"),
        ("model.head={lda:{},qda:{}}", "a model has one head"),
        ("model.head=mien model.head.mien.weight=1", "unknown head 'mien'"),
        ("model=tcn model.head.tcn.width=wide", "width must be int"),
        ("model=tcn model.head.tcn.width=16,32", "add -m"),
        ("-m model=tcn,argarch_mlp model.head.tcn.width=16", "option of tcn, but model.head is mlp"),
        ("-m model=tcn model.head.tcn.widht=16,32", "did you mean width"),
    ],
)
def test_a_wrong_option_is_named_before_any_data_is_loaded(command, monkeypatch, overrides, message):
    monkeypatch.setattr(job, "load_from_config", lambda _: pytest.fail("data was loaded"))
    with pytest.raises(SystemExit, match=message):
        command("train", *overrides.split())


def test_a_users_model_file_and_config_folder_work(job_heads, shown_head, tmp_path):
    (tmp_path / "headless.yaml").write_text("features: [rms]")
    assert shown_head("model=headless.yaml") == make_head("lda").spec
    assert job_heads("model=headless.yaml", "model.head.lda.shrinkage=0.5") == [{"lda": {"shrinkage": 0.5}}]
    (tmp_path / "conf/model").mkdir(parents=True)
    (tmp_path / "conf/config.yaml").write_bytes((CONFIG_FOLDER / "config.yaml").read_bytes())
    (tmp_path / "conf/model/near.yaml").write_text("head: knn")
    assert job_heads("--config-path", "conf", "model=near", "model.head.knn.k=1") == [{"knn": {"k": 1}}]


def test_a_plugins_head_is_shown_and_swept(job_heads, shown_head, plugin):
    assert shown_head(plugin, "model.head=mine")["mine"].items() >= {"weight": 0.1, "epochs": 40}.items()
    heads = job_heads("-m", "model.head.mine.weight=0.2,0.3", "model.head=mine", plugin)
    assert heads == [{"mine": {"weight": 0.2}}, {"mine": {"weight": 0.3}}]
    with pytest.raises(SystemExit, match="did you mean weight"):
        job_heads(plugin, "model.head=mine", "model.head.mine.wieght=1")


@pytest.mark.usefixtures("plugin")
def test_a_plugins_path_may_refer_to_hydras_config(shown_head):
    assert "weight" in shown_head("plugins=['${hydra:runtime.cwd}/my_method.py']", "model.head=mine")["mine"]


def test_a_registered_estimator_shows_its_parameters(shown_head, monkeypatch):
    from sklearn.svm import SVC

    monkeypatch.setitem(USER_HEADS, "my_svc", SVC(C=2.0))
    options = shown_head("model.head=my_svc", "model.head.my_svc.degree=2")["my_svc"]
    assert (options["C"], options["degree"]) == (2.0, 2)


@pytest.mark.parametrize(
    ("overrides", "heads"),
    [
        ("model.head=lda,{knn:{k:1}}", ["lda", {"knn": {"k": 1}}]),
        ("model=tcn model.head.tcn.width=16,32", [{"tcn": {"width": 16}}, {"tcn": {"width": 32}}]),
        ("model=htd_lda,ar5_lda model.head.lda.shrinkage=0.5", [{"lda": {"shrinkage": 0.5}}] * 2),
        ("model=tcn,gru", ["tcn", "gru"]),
    ],
)
def test_each_job_of_a_sweep_gets_its_own_head(job_heads, overrides, heads):
    assert job_heads("-m", *overrides.split()) == heads


def test_folder_names_can_use_an_option(job_heads, tmp_path):
    folders = "hydra.sweep.dir=k${model.head.knn.k}", "hydra.sweep.subdir=${hydra.job.override_dirname}"
    job_heads("-m", "model.head=knn", "model.head.knn.k=3", *folders)
    assert (tmp_path / "k3/multirun.yaml").exists()
    overrides = tmp_path / "k3/model.head.knn.k=3,model.head=knn/overrides.txt"
    assert overrides.read_text().split() == ["model.head=knn", "model.head.knn.k=3"]


@pytest.mark.slow
def test_optuna_searches_an_option_that_its_config_names(job_heads, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    (tmp_path / "conf/search").mkdir(parents=True)
    sweeper = {"n_trials": 3, "n_jobs": 1, "params": {"model.head.tcn.width": "range(8,17)"}}
    (tmp_path / "conf/search/width.yaml").write_text(
        "# @package _global_\n" + yaml.safe_dump({"hydra": {"sweeper": sweeper}})
    )
    heads = job_heads("-m", "--config-dir", "conf", "+search=width", "hydra/sweeper=optuna", "model=tcn")
    assert [8 <= head["tcn"]["width"] <= 17 for head in heads] == [True] * 3


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_that_was_started_with_plus_resumes_without_it(command, tmp_path):
    command("train", *SMALL_SWEEP, "model=htd_lda", "+model.head.lda.shrinkage=0.2,0.4")
    model_file = tmp_path / "sweep/1/models/1" / MODEL_FILE
    written = model_file.stat().st_mtime_ns
    command("train", *SMALL_SWEEP, "model=htd_lda", "model.head.lda.shrinkage=0.4,0.6")
    assert model_file.stat().st_mtime_ns == written
    assert len(pd.read_csv(tmp_path / "sweep/ranking.csv")) == 3
    command("compare", "sweep", "-o", "pairs.csv")
    names = set(pd.read_csv(tmp_path / "pairs.csv")[["first", "second"]].to_numpy().ravel())
    assert names == {f"model.head.lda.shrinkage={value}" for value in (0.2, 0.4, 0.6)}


@pytest.mark.parametrize(
    "launcher",
    [
        pytest.param(["launcher=local", "hydra.launcher.n_jobs=2"], marks=pytest.mark.long),
        pytest.param(
            ["launcher=slurm_local"],
            marks=[
                pytest.mark.long,
                pytest.mark.skipif(sys.platform == "win32", reason="submitit needs Unix"),
            ],
        ),
    ],
)
def test_a_launcher_sweeps_an_option_of_a_plugins_head(tmp_path, plugin, launcher):
    head = "model=htd_lda", "model.head=mine", "model.head.mine.epochs=1", "model.head.mine.weight=0.2,0.3"
    arguments = *SMALL_SWEEP, *launcher, plugin, *head
    subprocess.run([sys.executable, CONFIG_FOLDER.parent / "train.py", *arguments], cwd=tmp_path, check=True)
    for index, weight in enumerate([0.2, 0.3]):
        metrics = json.loads((tmp_path / f"sweep/{index}/metrics.json").read_text(encoding="utf-8"))
        assert f"weight {weight}" in metrics["subjects"]["1"]["setup"]["head"]


@pytest.mark.parametrize("arguments", ["--help", "model=tcn model.head.mlp.hidden=8", "window.lenght_ms=1"])
def test_help_and_most_errors_do_not_import_torch(arguments, tmp_path):
    script = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules))\n"
    script += "from emgtorch.cli.train import main; main()"
    command = [sys.executable, "-c", script, *arguments.split()]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.split()[-1] == "False"
