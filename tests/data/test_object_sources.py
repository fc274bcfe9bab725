"""Objects of pandas and MNE in the functions that take signals, other than `read`."""

import numpy as np
import pandas as pd
import pytest

from emgtorch import Dataset, Decoder, EmgtorchError
from emgtorch.models.detector import _make_trial_dataset, _read_background

LABELS = ["rest", "fist"] * 3
GAINS = np.array([[1, 1], [8, 2]] * 3)[..., None]
TRIALS = GAINS * np.random.default_rng(0).normal(size=(6, 2, 400))


def make_frames(trials=TRIALS):
    return [pd.DataFrame(trial.T, columns=["flexor", "extensor"]) for trial in trials]


def make_epochs():
    import mne

    events = np.array([[400 * k, 0, 1 + k % 2] for k in range(6)])
    info = mne.create_info(["flexor", "extensor"], 200, "emg")
    return mne.EpochsArray(TRIALS, info, events, event_id={"rest": 1, "fist": 2}, verbose="error")


def make_raw():
    import mne

    return mne.io.RawArray(TRIALS[0], make_epochs().info, verbose="error")


def test_frames_and_epochs_are_trials():
    for data in Dataset.from_arrays(make_frames(), LABELS, 200), Dataset.from_arrays(make_epochs()):
        assert [trial.label for trial in data] == LABELS
        assert np.allclose(data[3].signal, TRIALS[3], atol=1e-5)
        assert (data[3].main.channels, data[3].source) == (["flexor", "extensor"], "signal 4")
    assert Dataset.from_arrays(make_epochs(), list("aabbcc")).labels == ["a", "b", "c"]
    with pytest.raises(EmgtorchError, match="give a list"):
        Dataset.from_arrays(make_raw())


def test_decoder_adapts_to_frames_and_epochs_as_to_arrays():
    decoder = Decoder(["rms"]).fit(list(TRIALS[:, ::-1]), LABELS, 200)
    expected = decoder.adapt(list(TRIALS), LABELS).predict(TRIALS[1]).probabilities
    for signals in make_frames(), make_epochs():
        assert np.allclose(decoder.adapt(signals, LABELS).predict(TRIALS[1]).probabilities, expected)
    assert decoder.adapt(make_raw(), ["rest"]).adaptation is not None


def test_mvc_from_a_frame_is_matched_by_name_and_keeps_its_own_rate():
    decoder = Decoder(["rms"], preprocess=[{"mvc": {"levels": [1.0, 1.0]}}]).fit(make_epochs())
    mvc = make_frames()[1][["extensor", "flexor"]]
    assert decoder.with_mvc(mvc).config == decoder.with_mvc(TRIALS[1]).config
    with pytest.raises(EmgtorchError, match="this MVC is at 100 Hz"):
        decoder.with_mvc(mvc.set_axis(np.arange(400) / 100))


def test_detector_takes_epochs_and_one_object_as_background():
    assert [trial.label for trial in _make_trial_dataset(make_epochs(), None, None)] == LABELS
    for background in make_raw(), make_frames()[0]:
        assert [recording.signal.shape for recording in _read_background(background, 200)] == [(2, 400)]
