"""Outputs from a custom training loop are scored in the same way as those of a built-in model."""

import pandas as pd
import pytest
import torch

import emgtorch
from emgtorch import Decoder, EmgtorchError


@pytest.mark.usefixtures("blank_figures")
def test_external_outputs_get_same_scores_as_evaluate(tmp_path):
    data = emgtorch.load_dataset(
        "simulated", subjects=[1, 2], classes=3, channels=3, repetitions=3, hold_ms=1200, fs=500
    )
    built_in = emgtorch.evaluate(Decoder(["rms"], name="lda"), data, "holdout")
    module = emgtorch.DataModule(data, "holdout")
    windows = module.test_set
    with torch.no_grad():
        outputs = [
            built_in.models[subject].as_module()(windows.x[windows.subjects == subject])
            for subject in data.subjects
        ]
    external = module.evaluate(outputs, "custom")
    pd.testing.assert_frame_equal(external.scores, built_in.scores)
    columns = ["subject", "repetition", "time_s", "label", "predicted"]
    pd.testing.assert_frame_equal(external.predictions[columns], built_in.predictions[columns])
    assert list(external.compare(built_in, baseline=built_in).iloc[0][:3]) == ["custom", "lda", 0]
    assert external.compare(built_in)["not comparable"].item() == "a pooled model against per-subject models"
    external.compare(built_in, output=tmp_path / "paper/table.tex")
    assert "Not comparable: a pooled model" in (tmp_path / "paper/table.tex").read_text(encoding="utf-8")
    with pytest.raises(EmgtorchError, match="exists"):
        external.compare(built_in, output=tmp_path / "paper/table.tex")
    external.save(tmp_path)
    assert "which the authors trained" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(EmgtorchError, match="a row for each test window"):
        module.evaluate(outputs[0])


def test_external_estimates_are_pooled_over_folds(forces):
    modules = [emgtorch.DataModule(forces, {"name": "kfold", "folds": 2}, fold=k) for k in (0, 1)]
    result = modules[0].evaluate(modules[0].test_set.y, others=[(modules[1], modules[1].test_set.y)])
    assert result.r2 == pytest.approx(1) and "Methods" in result.report.html()
