"""The preprocessing step `remove_ecg`, in a list of steps, a model and a command."""

import numpy as np
import pandas as pd
import pytest
import torch

import emgtorch
import emgtorch.functional as F
from emgtorch import Dataset, Decoder, EmgtorchError
from emgtorch.features.preprocessing import Preprocessing
from scripts.synthetic_faults import synthetic_ecg

FS = 500.0
WITH_LEAD = [{"remove_ecg": {"lead": "ch2"}}]


def emg_and_lead(seed=0, gain=1):
    """Generate an EMG channel with heartbeats, and their lead: (2, time)."""
    rng = np.random.default_rng(seed)
    lead = synthetic_ecg(3000, FS, rng)
    return torch.tensor(np.stack([gain * rng.standard_normal(3000) + 2 * lead, lead]), dtype=torch.float32)


def test_the_named_lead_times_the_beats_and_passes_unchanged():
    x = emg_and_lead()
    cleaned = Preprocessing(WITH_LEAD, FS, ["ch1", "ch2"]).start()(x)
    assert torch.equal(cleaned[0], F.remove_ecg(x[0], FS, x[1]))
    assert torch.equal(cleaned[1], x[1])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([{"remove_ecg": {"lead": "heart"}}], "'heart' is not among the channels"),
        (["rectify", "remove_ecg"], "before the envelope"),
        ([{"resample": {"new_fs": 100}}, "remove_ecg"], "140 Hz or more"),
    ],
)
def test_a_step_that_cannot_work_is_refused(steps, message):
    with pytest.raises(EmgtorchError, match=message):
        Preprocessing(steps, FS, ["ch1", "ch2"])


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize("lead", [None, "ch2"])
def test_a_model_stores_the_step_and_refuses_to_stream_or_export(tmp_path, lead):
    signals = [emg_and_lead(k, gain=1 + k % 2) for k in range(4)]
    steps = [{"remove_ecg": {"lead": lead}}]
    model = Decoder(["rms"], preprocess=steps).fit(Dataset.from_arrays(signals, [0, 1, 0, 1], fs=FS))
    model.save(tmp_path / "model")
    loaded = emgtorch.load(tmp_path / "model")
    assert loaded.pipeline.front_end.modalities[0].preprocessing.specs == steps
    np.testing.assert_allclose(*(m.predict(signals[0]).probabilities for m in (loaded, model)))
    with pytest.raises(EmgtorchError, match="cannot stream: remove_ecg"):
        loaded.stream()
    with pytest.raises(EmgtorchError, match="remove_ecg"):
        loaded.export(tmp_path / "firmware")


def test_the_filter_command_takes_the_lead_by_name(command, tmp_path):
    x = emg_and_lead()
    pd.DataFrame(x.T, columns=["EMG", "ECG"]).to_csv(tmp_path / "raw.csv", index=False)
    reading = "--fs", FS, "--signal-columns", "EMG", "ECG"
    steps = "{remove_ecg: {lead: ECG}}"
    command("filter", tmp_path / "raw.csv", *reading, "--preprocess", steps, "-o", tmp_path / "clean.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "clean.csv").EMG, F.remove_ecg(x[0], FS, x[1]), atol=1e-4
    )
