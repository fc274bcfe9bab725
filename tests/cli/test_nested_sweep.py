"""Sweeps with `tune=nested`, whose jobs store inner scores, and whose last jobs test each fold's choice."""

import pandas as pd
import pytest
from conftest import TINY_OVERRIDES

import emgtorch
from emgtorch.evaluation import cross_validation
from emgtorch.runs.summary import read_summary

DATA = {"subjects": [1, 2, 3], "classes": 3, "channels": 3, "repetitions": 2, "hold_ms": 1200, "fs": 1000}
OVERRIDES = [f"data.{name}={value}".replace(" ", "") for name, value in DATA.items()]
SWEEP = "train", "-m", "tune=nested", "model=htd_lda", "wandb.mode=disabled", "hydra.sweep.dir=sweep"


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.slow
def test_the_sweep_equals_python_for_each_seed(command, tmp_path):
    swept = "window.length_ms=300,150", "seed=0,1"
    head = "model=argarch_mlp", "model.features=[rms]", "model.head.mlp.epochs=1", "model.calibrate=false"
    output = command(*SWEEP, *OVERRIDES, "split=subject", "split.test=[3]", *head, *swept).out
    assert "over 2 seeds. Report this result" in output and "inner accuracy (%)" in output

    data = emgtorch.load_dataset("simulated", **DATA)
    options = {"features": ["rms"], "head": {"mlp": {"epochs": 1}}, "calibrate": False}
    models = [emgtorch.Decoder.preset("argarch_mlp", window_ms=ms, **options) for ms in (300, 150)]
    choices = pd.read_csv("sweep/choices.csv")
    for seed in 0, 1:
        result = emgtorch.evaluate(models, data, {"name": "subject", "test": [3]}, tune="nested", seed=seed)
        summary = read_summary(tmp_path / f"sweep/best/{seed}")
        assert (summary.choices, summary.score) == (result.summary.choices, result.summary.score)
        assert choices["chosen"][choices["seed"] == seed].tolist() == result.choices["chosen"].tolist()
    assert not [*tmp_path.glob("sweep/[0-9]/metrics.json"), *tmp_path.glob("sweep/[0-9]/predictions.csv")]


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.slow
def test_a_repeated_sweep_fits_only_what_is_missing(command, monkeypatch, tmp_path):
    fitted_copy = cross_validation.fitted_copy
    fits = []

    def interrupt_once(model, *arguments):
        fits.append(model.config.head)
        if fits == ["lda"] * 6 + ["knn"] * 3:
            raise KeyboardInterrupt
        return fitted_copy(model, *arguments)

    def sweep(heads):
        return command(*SWEEP, *OVERRIDES, "split=subject", "model.calibrate=false", f"model.head={heads}")

    monkeypatch.setattr(cross_validation, "fitted_copy", interrupt_once)
    with pytest.raises(SystemExit):
        sweep("lda,knn")
    fits.clear()
    sweep("lda,knn")
    assert len(fits) == 2 * 2 + 3 + 1  # The inner fits of two subjects, three refits, and everyone's model.

    with pytest.raises(SystemExit, match="1 of 2 jobs failed, so nothing was tested"):
        sweep("lda,unknown")
    fits.clear()
    sweep("qda,lda")
    assert fits[:6] == ["qda"] * 6 and len(fits) == 6 + 3 + 1
    assert pd.read_csv("sweep/settings.csv")["settings"].tolist() == ["model.head=qda", "model.head=lda"]
    assert len([*tmp_path.glob("sweep/best/*/metrics.json")]) == 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model.head=lda,qda", "split=kfold,subject"], "cannot sweep over split"),
        (["data.keep=0.5,1.0"], "cannot sweep over data"),
        (["tune=true,nested"], "cannot sweep over tune"),
        (["seed=0,1"], "two or more settings"),
        (["window.step_ms=50,100"], "one step_ms"),
        (["model.head=lda,qda", "hydra/sweeper=optuna"], "cannot use a sweeper such as Optuna"),
    ],
    ids=str,
)
def test_a_sweep_that_cannot_be_nested_is_refused_before_it_starts(command, tmp_path, overrides, message):
    if "Optuna" in message:
        pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    with pytest.raises(SystemExit, match=message):
        command(*SWEEP, *TINY_OVERRIDES, *overrides)
    assert not (tmp_path / "sweep").exists()


def test_a_single_job_is_refused(train):
    with pytest.raises(SystemExit, match="add -m"):
        train("tune=nested")
