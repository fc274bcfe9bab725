"""The methods text and the setup table of a `DataModule`'s result say what the network was trained on."""

import pytest
import torch
from synthetic_runs import make_noise_dataset

import emgtorch
from emgtorch.report.methods import build_setup_rows, write_methods_paragraph


def describe(data, split, folds=(0,), **options):
    modules = [emgtorch.DataModule(data, split, fold=fold, **options) for fold in folds]
    (module, outputs), *others = [(m, torch.zeros(len(m.test_set), m.outputs)) for m in modules]
    summary = module.evaluate(outputs, others=others).summary
    return write_methods_paragraph(summary, ""), dict(build_setup_rows(summary)), summary


@pytest.mark.parametrize(
    ("split", "n_subjects"), [("subject", 4), ({"name": "subject", "train_subjects": 3}, 5)], ids=str
)
def test_validation_subject_is_not_counted_as_training(split, n_subjects):
    methods, setup, summary = describe(make_noise_dataset(subjects=n_subjects, repetitions=2), split)
    assert "training recordings of 2 subjects. The validation set held a further 1 subject." in methods
    assert "with 1 test subject." in methods
    assert setup["training"] == "8 recordings of 2 subjects (validation: 4 recordings of 1 subject)"
    (fold,) = summary.subjects["1"].folds
    assert {trial.subject for trial in fold.train} == {"2", "3"}
    assert {trial.subject for trial in fold.validation} == {"4"}


@pytest.mark.parametrize("split", ["holdout", "kfold", "session", "later"])
def test_pooled_network_is_not_described_as_one_per_subject(split):
    data = make_noise_dataset(subjects=2, repetitions=4, sessions=2)
    module = emgtorch.DataModule(data, split)
    n_training, n_validation = len(module.train_set) // 9, len(module.val_set) // 9  # A trial has 9 windows.
    methods, setup, _ = describe(data, split)
    assert setup["training"] == (
        f"{n_training} recordings of 2 subjects (validation: {n_validation} recordings of 2 subjects)"
    )
    assert "These subjects shared one network" in methods and "One division" in methods
    assert not any(claim in methods for claim in ("per subject", "subject's model", "cross-validation"))


def test_scored_folds_are_counted():
    methods, setup, _ = describe(make_noise_dataset(subjects=1), "kfold", folds=(0, 1))
    assert "in each of 2 folds" in methods and "pooled" not in methods
    assert "in the last fold" in setup["training"]


def test_missing_validation_set_is_stated():
    methods, setup, _ = describe(make_noise_dataset(subjects=1, repetitions=2), "holdout")
    assert "There was no validation set." in methods
    assert setup["training"] == "2 recordings of 1 subject (validation: none)"


def test_recording_that_is_cut_into_blocks_counts_once():
    split = {"name": "blocks", "folds": 3, "gap_s": 0}
    _, setup, _ = describe(make_noise_dataset(subjects=1, repetitions=1), split, folds=(1,))
    assert setup["training"].startswith("2 recordings of 1 subject")


def test_reserved_repetitions_are_not_counted_for_a_built_in_model():
    split = {"name": "holdout", "test": [4], "validation": [3]}
    data = make_noise_dataset(subjects=1, repetitions=4)
    summary = emgtorch.evaluate(emgtorch.Decoder(["rms"]), data, split, progress=False).summary
    assert dict(build_setup_rows(summary))["training"] == "4 recordings"


def test_preprocessing_is_stated_and_must_agree_between_folds():
    data = make_noise_dataset(subjects=1)
    methods, setup, _ = describe(data, "kfold", preprocess="remove_offset")
    assert "preprocessed with remove_offset" in methods and setup["preprocessing"] == "remove_offset"
    first, second = emgtorch.DataModule(data, preprocess="remove_offset"), emgtorch.DataModule(data, fold=1)
    with pytest.raises(emgtorch.EmgtorchError, match="same modality and preprocessing"):
        first.evaluate(None, others=[(second, None)])


def test_named_validation_data_counts_as_training_when_it_is_trained_on():
    split = {"name": "holdout", "test": [4], "validation": [3]}
    methods, setup, _ = describe(make_noise_dataset(subjects=1, repetitions=4), split, validation=False)
    assert "There was no validation set." in methods and "validation set was held out" not in methods
    assert setup["training"] == "6 recordings of 1 subject (validation: none)"
