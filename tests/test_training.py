import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import close
from sklearn import metrics as reference

import emgtorch
from emgtorch.cli.train import CONFIG_FOLDER
from emgtorch.data.windowing import Windowing
from emgtorch.decoder.front_end import FrontEnd, Modality
from emgtorch.training import metrics
from emgtorch.training.cache import FeatureCache
from emgtorch.training.evaluation import Evaluator, Outcome
from emgtorch.training.settings import Control
from emgtorch.training.tracking import Tracking


@pytest.mark.parametrize("model", sorted(file.stem for file in (CONFIG_FOLDER / "model").glob("*.yaml")))
def test_every_model_config_trains(model, train, tmp_path):
    summary = train(f"model={model}", "data.subjects=[1]", "window.step_ms=50")
    assert summary["accuracy"] > 0.6 and summary["simulated"] and summary["model"] == model
    assert emgtorch.load(tmp_path / "run/models/1").simulated
    assert {"config.yaml", "split.json", "confusion.png", "report.html"} <= set(os.listdir(tmp_path / "run"))
    assert "simulated" in (tmp_path / "run/tables/subjects.csv").read_text()


def test_the_seed_decides_the_result(train):
    runs = [
        train("model.head.mlp.epochs=3", f"seed={seed}", folder=f"run{k}")["subjects"]
        for k, seed in enumerate([0, 0, 1])
    ]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(("model", "least", "most"), [("htd_lda", 0.83, 0.85), ("argarch_lda", 0.885, 1)])
def test_accuracy_on_3dc(real, train, model, least, most):
    assert least < train(f"model={model}", "data=3dc", f"data.root={real / '3dc'}")["accuracy"] < most


def test_noise_scores_chance_unless_windows_are_shuffled(train, tmp_path):
    for k in range(40):
        np.save(tmp_path / f"{k % 2}_{k // 2}.npy", np.random.default_rng(k).standard_normal((4, 600)))
    data = "data=folder", f"data.root={tmp_path}", "data.fs=1000", "data.pattern='{label}_{repetition}.npy'"
    settings = "model=htd_lda", "model.head=knn", "window.step_ms=20", *data
    honest, shuffled = (
        train(*settings),
        train(*settings, "split=shuffled", "split.repeats=1", folder="shuffled"),
    )
    assert abs(honest["accuracy"] - 0.5) < 0.12 and not honest["optimistic"]
    assert shuffled["accuracy"] > 0.85 and "optimistic" in (tmp_path / "shuffled/report.html").read_text()


def test_leave_one_subject_out(train, tmp_path):
    train("model=htd_lda", "split=subject")
    (fold,) = json.loads((tmp_path / "run/split.json").read_text())["subjects"]["1"]
    assert [{trial["subject"] for trial in fold[side]} for side in ("train", "test")] == [{"2"}, {"1"}]


def test_a_killed_run_resumes_and_another_config_is_refused(train, monkeypatch):
    evaluate, calls = Evaluator.evaluate, []

    def killed_once(self, model, split, subject):
        calls.append(subject)
        if calls == ["1", "2"]:
            raise KeyboardInterrupt
        return evaluate(self, model, split, subject)

    monkeypatch.setattr(Evaluator, "evaluate", killed_once)
    with pytest.raises(SystemExit):
        train("model=htd_lda")
    resumed = train("model=htd_lda")
    assert calls == ["1", "2", "2"] and resumed == train("model=htd_lda", folder="fresh")
    with pytest.raises(SystemExit, match="holds a run with another model"):
        train("model=ar5_lda")
    assert train("model=ar5_lda", "overwrite=true")["model"] == "ar5_lda"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=argarch_mpl"], "did you mean argarch_mlp"),
        (["window.lenght_ms=100"], "no setting window.lenght_ms"),
        (["window.length_ms=fast"], "length_ms must be float"),
        (["window.length_ms=0.2"], "durations are in ms"),
        (["data=3dc", "data.root=/no/such/folder"], "is not a folder"),
        (["data=folder", "data.pattern={label}.csv"], "quote"),
        (["model=htd_lda,ar5_lda"], "add -m"),
        (["split.test=[9]"], r"subject 1 has \[1, 2, 3, 4\]"),
        (["model.features=[nope]"], "unknown feature"),
        (["device=tpu"], "unknown device"),
        (["experiment=fusion_study"], "fusion needs two modalities"),
    ],
)
def test_mistakes_get_one_line(train, overrides, message):
    with pytest.raises(SystemExit, match=message) as exit:
        train(*overrides)
    assert exit.value.code.startswith("error: ") and "\n" not in exit.value.code


def test_scores_equal_scikit_learn():
    truth, probabilities = torch.randint(3, (300,)), torch.rand(300, 3).softmax(1)
    ours = metrics.scores(Outcome(truth, probabilities, truth, {}, [], None))
    pair = truth.numpy(), probabilities.argmax(1).numpy()
    theirs = (
        reference.accuracy_score(*pair),
        reference.balanced_accuracy_score(*pair),
        reference.f1_score(*pair, average="macro"),
    )
    specificity = np.mean([reference.recall_score(pair[0] != k, pair[1] != k) for k in range(3)])
    close(
        [ours[name] for name in ("accuracy", "balanced_accuracy", "f1", "specificity")],
        [*theirs, specificity],
        1e-6,
    )


def test_control_scores_by_hand():
    probabilities = torch.tensor([[0, 1, 0], [0.3, 0.4, 0.3], [0, 0, 1], [1, 0, 0], [0, 1, 0]])
    outcome = Outcome(torch.ones(5, dtype=torch.long), probabilities, torch.zeros(5), {}, [], None)
    found = metrics.control_scores(outcome, Control(reject=0.5), rest=0)
    assert found == pytest.approx(
        {"accuracy": 2 / 4, "active_error": 1 / 3, "instability": 1, "rejection_rate": 1 / 5}
    )


def test_the_cache_computes_once_and_is_never_stale_or_over_its_size(tiny, tmp_path, monkeypatch):
    calls, extract = [], FrontEnd.extract
    monkeypatch.setattr(FrontEnd, "extract", lambda *arguments: calls.append(1) or extract(*arguments))

    def get(features="rms", trials=tiny.trials, gigabytes=1.0):
        front_end = FrontEnd(
            [Modality("emg", 1000, ["ch1", "ch2", "ch3"], [], [features])], Windowing(200, 100)
        )
        return FeatureCache(str(tmp_path), gigabytes).get(front_end, trials, torch.device("cpu")).x

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(get, ["rms"] * 4)
    assert len(calls) == 1 and all(other.equal(first) for other in others)
    (file,) = tmp_path.glob("*.features")
    file.write_bytes(file.read_bytes()[:-4] + b"oops")
    assert get().equal(first) and len(calls) == 2
    louder = [
        replace(t, signals={"emg": replace(t.signals["emg"], signal=2 * t.signals["emg"].signal)})
        for t in tiny.trials
    ]
    close(get(trials=louder), 2 * first, 1e-6)
    get("mav", gigabytes=1.5e-9 * file.stat().st_size)
    assert len(list(tmp_path.glob("*.features"))) == 1 and len(calls) == 4


def test_wandb_is_online_only_after_a_login(monkeypatch, tmp_path):
    for name in "WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert Tracking().resolved_mode() == "offline"
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password made-up\n")
    assert Tracking().resolved_mode() == "online"
