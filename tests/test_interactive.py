"""What a user tries first at a prompt: indexing, common attributes and tab completion."""

from abc import ABC

import numpy as np
import pytest
import torch

import emgtorch
from emgtorch import EmgtorchError

SIGNALS = torch.randn(8, 3, 600, generator=torch.Generator().manual_seed(1))
LABELS = ["open", "close"] * 4


@pytest.fixture(scope="module")
def data():
    return emgtorch.Dataset.from_arrays(SIGNALS, LABELS, fs=200.0, subjects=[1] * 4 + [2] * 4)


@pytest.fixture(scope="module")
def result(data):
    return emgtorch.evaluate(emgtorch.Decoder(["rms"]), data, "kfold", progress=False)


def test_an_index_gives_a_trial_with_its_signal(data):
    for index in 0, -1, np.int64(3):
        assert data[index] is data.trials[index]
        assert torch.equal(data[index].signal, SIGNALS[index])
    with pytest.raises(IndexError):
        data[8]
    for index in "1", [0, 1], np.array([0, 1]), torch.tensor([0, 1]):
        with pytest.raises(TypeError, match="use select"):
            data[index]


def test_a_slice_gives_a_data_set_with_the_same_class_indices(data):
    opens = data[::2]
    assert [trial.label for trial in opens] == ["open"] * 4
    assert opens.windows()[0][1] == data.labels.index("open") == 1
    with pytest.raises(EmgtorchError, match="selects none of the 8 trials"):
        data[8:]


def test_a_trials_signal_excludes_the_context_around_its_span(data):
    excerpt = data[0].excerpt(2.0, 2.5)
    assert excerpt.main.duration > excerpt.duration
    assert torch.equal(excerpt.signal, SIGNALS[0, :, 400:500])


def test_the_sampling_rate_must_be_the_same_for_all_subjects(data):
    assert data.fs == 200
    recordings = [emgtorch.Recording(SIGNALS[0], fs) for fs in (200, 250)]
    mixed = emgtorch.Dataset.from_arrays(recordings, ["open"] * 2, subjects=[1, 2])
    assert mixed.select(subjects=2).fs == 250
    with pytest.raises(EmgtorchError, match="subject 1 has 200 Hz, and subject 2 has 250 Hz"):
        _ = mixed.fs


def test_window_ms_is_another_name_for_length_ms(data):
    assert data.windows(window_ms=350).x.shape[-1] == 70
    assert torch.equal(data.windows(window_ms=350).x, data.windows(length_ms=350).x)
    with pytest.raises(EmgtorchError, match="give only one"):
        data.windows(200, window_ms=350)


def test_the_confusion_matrix_counts_the_predictions(result):
    from sklearn.metrics import confusion_matrix

    expected = confusion_matrix(result.predictions["label"], result.predictions["predicted"])
    assert (expected != expected.T).any()
    assert np.array_equal(result.confusion_matrix, expected)
    assert list(result.confusion_matrix.index) == list(result.confusion_matrix.columns) == ["close", "open"]


def test_a_regression_has_no_confusion_matrix():
    data = emgtorch.Dataset.from_arrays(SIGNALS, fs=200.0, targets=SIGNALS[:, :1].cumsum(-1))
    result = emgtorch.evaluate(emgtorch.Regressor(["rms"]), data, progress=False)
    with pytest.raises(AttributeError, match=r"see \.r2"):
        _ = result.confusion_matrix


MODEL_MEMBERS = (
    "as_module channels export feature_set fit fs predict preset save simulated stream units with_mvc"
)
DOCUMENTED = {
    "recording": "at between channel_types channels duration events fs guesses labels others pick provenance "
    "quality renamed signal "
    "source units",
    "data": "background credit from_arrays fs has_targets labels name of protocol select simulated subjects "
    "title trials warnings windows",
    "trial": "bounds duration held label main repetition session signal signals source span subject targets",
    "result": "accuracy aggregate choices compare confusion_matrix figures folder log models overall_scores "
    "predictions r2 save scores warnings",
    "decoder": f"{MODEL_MEMBERS} adapt adaptation as_sklearn labels",
    "regressor": f"{MODEL_MEMBERS} as_sklearn targets",
    "detector": f"{MODEL_MEMBERS} adapt adaptation classify expected_false_events labels threshold",
}


@pytest.fixture(scope="module")
def objects(data, result):
    return {
        "recording": data[0].main,
        "data": data,
        "trial": data[0],
        "result": result,
        "decoder": result.models["1"],
        "regressor": emgtorch.Regressor(),
        "detector": emgtorch.Detector(),
    }


@pytest.mark.parametrize("name", DOCUMENTED)
def test_dir_lists_only_documented_members(name, objects):
    documented = set(DOCUMENTED[name].split())
    assert {member for member in dir(objects[name]) if member[0] != "_"} == documented
    assert {member for member in dir(type(objects[name])) if member[0] != "_"} <= documented


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_ipython_completes_only_documented_members(name, objects):
    import jedi

    completions = jedi.Interpreter(f"{name}.", [objects]).complete()
    assert {entry.name for entry in completions if entry.name[0] != "_"} == set(DOCUMENTED[name].split())


def test_hidden_members_still_work(objects):
    assert objects["recording"].rows_of(["ch2"]) == [1]
    assert objects["data"].trimmed() is objects["data"]
    assert objects["decoder"].config.head == "lda"
    assert objects["result"].summary.labels == ["close", "open"]


def test_a_subclass_may_be_abstract():
    class Custom(emgtorch.Decoder, ABC):
        pass

    assert "config" not in dir(Custom())
