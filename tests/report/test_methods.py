"""The setup table and the methods paragraph describe exactly the settings that were used."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from synthetic_runs import make_noise_dataset, make_subject_result, make_summary

from emgtorch import Dataset, Decoder, Recording, Training
from emgtorch.data.splits import Fold, Split
from emgtorch.report.methods import build_setup_rows, write_methods_paragraph
from emgtorch.report.model_description import describe_model, join_phrases
from emgtorch.report.setup import ExternalNetwork, describe_external_setup, describe_setup


@pytest.fixture(scope="module")
def data():
    return make_noise_dataset(subjects=1, repetitions=2)


def describe(model, data, split="holdout"):
    folds = Split(split).of(data, "1")
    return describe_setup(model, folds, [trial for fold in folds for trial in fold.test])


def fit_decoder(data, features=("rms",), head="lda", **settings):
    return Decoder(list(features), head, calibrate=False, **settings).fit(data)


def test_setup_of_plain_model(data):
    assert describe(fit_decoder(data, preprocess=[]), data) == {
        "rate": "200 Hz",
        "channels": "4 (ch1, ch2, ch3, ch4)",
        "layout": "none",
        "preprocessing": "none",
        "features": "rms",
        "head": "lda (shrinkage 0.001)",
        "training": "2 recordings",
        "tested repetitions": "2",
        "in sentences": "From each window we extracted the root mean square. The features were scaled using "
        "training-set statistics, and passed to linear discriminant analysis (LDA).",
    }


def test_optional_settings_appear_in_table_and_paragraph():
    data = make_noise_dataset(subjects=1, repetitions=1, sessions=2)
    settings = {"memory": [0.3, 1], "gain_jitter": 0.2, "augment": ["noise"], "most_channels": 2}
    setup = describe(fit_decoder(data, [{"rms": {"log": True}}], layout="ring", **settings), data, "session")
    assert setup["channels"] == "4 (ch1, ch2, ch3, ch4), reduced to 2 principal components"
    assert setup["features"] == "rms (log), with running averages over 0.3, 1 s"
    assert setup["tested repetitions"] == "1 of session 1, 2"
    for expected in "2 recordings in the last fold", "its logarithm 0.2", "in two fixed copies by noise":
        assert expected in setup["training"]
    for expected in (
        "the channels were reduced to 2 principal components",
        "the logarithm of the root mean square",
        "also averaged over 0.3 and 1 s",
        "augmented with additive noise and random gains",
    ):
        assert expected in setup["in sentences"]


def test_modalities_are_named_and_long_lists_are_abbreviated():
    emg, acc = torch.randn(4, 13, 200), torch.randn(4, 12, 100)
    signals = [
        {"emg": Recording(a, 200, units=["mV"] * 13), "acc": Recording(b, 100, units=["g", "m/s2"] * 6)}
        for a, b in zip(emg, acc, strict=True)
    ]
    data = Dataset.from_arrays(signals, [1, 2] * 2)
    setup = describe(fit_decoder(data), data)
    all_names = ", ".join(f"ch{k}" for k in range(1, 13))
    assert setup["channels"] == f"emg: 13 (ch1, ch2, ch3, ..., ch13), in mV; acc: 12 ({all_names})"
    assert setup["rate"] == "emg: 200 Hz; acc: 100 Hz"
    assert "From each window of the acc signal we" in setup["in sentences"]
    paragraph = write_methods_paragraph(make_summary(per_subject={"setup": setup}), "")
    assert "The channels (emg: 13; acc: 12) were sampled at emg: 200 Hz; acc: 100 Hz." in paragraph


def preprocess_with(name, **options):
    return {"preprocess": [{name: options}]}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            preprocess_with("butterworth", low=20, high=80, order=2),
            "a causal Butterworth band-pass filter of order 4 (2 at each edge) from 20 to 80 Hz.",
        ),
        (
            preprocess_with("butterworth", low=None, high=80, order=2, zero_phase=True),
            "low-pass filter of order 2 at 80 Hz (applied forward and backward",
        ),
        (
            preprocess_with("notch", frequency=30, harmonics=1),
            "notch-filtered at 30 Hz (causal, Q = 30).",
        ),
        (preprocess_with("notch", frequency=30, harmonics=2), "at 30 Hz and its harmonics up to 60 Hz ("),
        (
            {"features": ["wl", "zc", "mav"]},
            "the waveform length, the number of zero crossings and the mean absolute value.",
        ),
        (
            {"head": {"ensemble": {"members": ["mmld", {"knn": {"k": 3}}]}}},
            "averages a modified maximum likelihood distance classifier and "
            "a k-nearest-neighbours model (k = 3).",
        ),
        (
            {"head": {"select": {"then": "qda", "by": "features"}}},
            "(QDA), after forward selection of features.",
        ),
    ],
)
def test_steps_features_and_heads_are_described(data, settings, expected):
    assert expected in describe_model(fit_decoder(data, **settings))


def test_join_phrases_drops_duplicates():
    assert [join_phrases(phrases) for phrases in ("a", "aba", "abc")] == ["a", "a and b", "a, b and c"]


@pytest.fixture(scope="module")
def network(data):
    return fit_decoder(data, head={"convnet": {"epochs": 1, "filters": 2, "batch_size": 8}})


def with_settings(model, **settings):
    """Copy a model with other settings. The description reads them from the config, so no refit is needed."""
    changed = copy.copy(model)
    changed.config = replace(model.config, **settings)
    return changed


def test_default_training_settings_are_described(network, data):
    setup = describe(network, data)
    assert setup["features"] == "none (raw windows)"
    for expected in "AdamW (weight_decay 0.05)", "a running average of the weights", "early stopping":
        assert expected in setup["training"]
    for expected in (
        "The raw windows were scaled",
        "up to 1 epoch, in batches of 8, using AdamW (weight decay 0.05)",
        "with a constant learning rate of 0.003.",
        "The loss was cross-entropy",
        "with label smoothing 0.1.",
        "clipped to a norm of 5, the precision was 32-true",
        "a running average of its weights",
        "(patience 3)",
    ):
        assert expected in setup["in sentences"]
    assert "also used" not in setup["in sentences"]


def test_custom_training_settings_replace_the_defaults(network, data):
    training = Training(
        optimizer=partial(torch.optim.SGD, lr=0.02, momentum=0.9),
        scheduler=partial(torch.optim.lr_scheduler.StepLR, step_size=2),
        average=False,
        max_epochs=7,
        accumulate_grad_batches=2,
    )
    setup = describe(with_settings(network, training=training, augment=["gain"]), data)
    for expected in "SGD (lr 0.02, momentum 0.9)", "the final weights", "in each batch by gain":
        assert expected in setup["training"]
    for expected in (
        "up to 7 epochs",
        "using SGD (momentum 0.9) with the scheduler StepLR (step size 2) "
        "and an initial learning rate of 0.02.",
        "its final weights",
        "Training also used accumulate grad batches 2.",
    ):
        assert expected in setup["in sentences"]


@pytest.mark.parametrize("freeze", [False, True])
def test_fine_tuning_states_whether_backbone_was_frozen(network, data, freeze):
    setup = describe(with_settings(network, start_from=network, freeze=freeze), data)
    assert "starting from a pretrained network" in setup["training"]
    assert "started from a pretrained network" in setup["in sentences"]
    assert ("frozen" in setup["training"]) == ("only the last layer" in setup["in sentences"]) == freeze


def test_externally_trained_network_is_described_by_its_data():
    (fold,) = Split("subject").of(make_noise_dataset(subjects=3, repetitions=2), "1")
    setup = describe_external_setup(ExternalNetwork("custom"), [fold], fold.test)
    assert (setup["head"], setup["training"]) == ("custom", "8 recordings of 2 subjects (validation: none)")
    assert (setup["channels"], setup["tested repetitions"]) == ("4 (ch1, ch2, ch3, ch4)", "1, 2")


def test_external_setup_names_the_served_modality_and_its_preprocessing():
    signals = [{"emg": np.ones((4, 200)) * k, "imu": np.ones((3, 50)) * k} for k in range(1, 5)]
    data = Dataset.from_arrays(signals, [1, 2, 1, 2], {"emg": 200.0, "imu": 50.0})
    fold = Fold(data.trials[:2], data.trials[2:])
    setup = describe_external_setup(ExternalNetwork("custom", "imu", ["notch"]), [fold], fold.test)
    assert (setup["rate"], setup["channels"][0], setup["preprocessing"]) == ("50 Hz", "3", "notch")


SETUP = {"channels": "2 (a, b), in mV", "rate": "200 Hz", "tested repetitions": "3", "in sentences": "Model."}
# Each phrase, with the fields of the summary that should make it appear.
CONDITIONAL_PHRASES = {
    "simulated data": {"simulated": True, "credit": "Author 2020"},
    "the data set lab (Author 2020),": {"credit": "Author 2020"},
    "The test subjects were 1, 2 and 3,": {"split": Split("subject", test=[1, 2, 3])},
    "divided into up to 2 folds": {"split": Split("subject", folds=2)},
    "A validation set was held out": {"split": Split("holdout", validation=[1])},
    "only the first 2 repetitions": {"split": Split("kfold", train_repetitions=2)},
    "only the first 1 subject": {"split": Split("subject", train_subjects=1)},
    "the test set was not used": {"scored": "validation"},
    "adapted, with labels": {"adapt": "labelled"},
    "fine-tuned on calibration trials": {"adapt": "labelled", "task": "gestures"},
    "seed 4": {"seed": 4},
}


@pytest.mark.parametrize("expected", [*CONDITIONAL_PHRASES, None])
def test_paragraph_includes_only_applicable_sentences(expected):
    paragraph = write_methods_paragraph(
        make_summary(per_subject={"setup": SETUP}, **CONDITIONAL_PHRASES.get(expected, {})), ""
    )
    assert [phrase for phrase in CONDITIONAL_PHRASES if phrase in paragraph] == (
        [expected] if expected else []
    )
    assert "The signal had 2 channels, sampled at 200 Hz." in paragraph
    assert "a step of 100 ms. Model. " in paragraph
    assert ("repetitions were tested: 3." in paragraph) == (expected not in list(CONDITIONAL_PHRASES)[2:4])
    assert "differed" not in paragraph


def test_differing_subjects_are_listed_and_most_common_model_is_described():
    setups = [SETUP | {"rate": "500 Hz", "in sentences": "Other."}, SETUP, SETUP]
    summary = make_summary(
        subjects={str(k): make_subject_result(1, setup=s) for k, s in enumerate(setups, 1)}
    )
    assert dict(build_setup_rows(summary))["rate"] == "500 Hz for subject 1; 200 Hz for subject 2, 3"
    assert "Model. The model differed for some subjects" in write_methods_paragraph(summary, "")


@pytest.mark.parametrize(
    ("split", "expected"),
    [
        (Split("kfold", folds=3), "kfold, up to 3 folds"),
        (Split("holdout"), "holdout"),
        (Split("subject"), "subject"),
    ],
)
def test_table_gives_fold_count_only_where_it_applies(split, expected):
    assert dict(build_setup_rows(make_summary(split=split)))["split"] == expected
