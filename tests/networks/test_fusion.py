"""The `fusion` head: robustness to a drifting or missing modality, and its fusion equations."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import assert_close
from synthetic_heads import prepare_head

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchWarning
from emgtorch.data.confounds import warn_of_drift
from emgtorch.heads.columns import ColumnBlock

QUICK_HEAD = {"fusion": {"epochs": 2}}


def emg_eeg_dataset(offsets, seed=0):
    """Simulate EMG whose level encodes the class, and EEG noise with an offset that is given per trial."""
    generator = np.random.default_rng(seed)
    signals = []
    labels = []
    for repetition in range(5):
        for label in range(4):
            emg = generator.normal(size=(4, 400)) * (1 + 2 * (np.arange(4) == label))[:, None]
            eeg = generator.normal(size=(3, 500)) + offsets(label, repetition) * np.array([[1], [-2], [3]])
            signals.append({"emg": emg, "eeg": eeg})
            labels.append(label)
    return Dataset.from_arrays(signals, labels, {"emg": 200.0, "eeg": 250.0})


def test_preprocessing_and_features_depend_on_the_sensor_type():
    noise = np.random.default_rng(0).normal(size=(8, 2, 400))
    data = Dataset.from_arrays([dict.fromkeys(["emg", "EEG", "acc"], x) for x in noise], [0, 1] * 4, 200.0)
    emg, eeg, acc = Decoder.preset("fusion").config.front_end(data).modalities
    steps = [next(iter(step)) for modality in (emg, eeg, acc) for step in modality.preprocessing.specs]
    assert steps == ["remove_offset", "butterworth"]
    assert ["mean" in modality.features.labels for modality in (emg, eeg, acc)] == [False, False, True]


def test_misleading_modality_cannot_overrule_the_emg():
    """The EEG's offset encodes the true class in training, and a wrong class in the test set."""
    data = emg_eeg_dataset(
        lambda label, repetition: 50 * ((label + (repetition == 4)) % 4) + 9 * (repetition == 4)
    )
    settings = {"features": ["mean", {"var": {"log": True}}], "preprocess": [], "modalities": "all"}
    split = {"name": "holdout", "test": [5]}
    with pytest.warns(EmgtorchWarning, match="may come from drift"):
        result = emgtorch.evaluate(Decoder(head=QUICK_HEAD, **settings), data, split)
        gated = emgtorch.evaluate(
            Decoder(head={"fusion": {"epochs": 2, "doubt": 0}}, **settings), data, split
        )
    by_modality = result.summary.means("alone")
    assert by_modality["eeg"] < 0.1 < 0.9 < by_modality["emg"] <= result.accuracy + 0.04
    assert gated.accuracy < 0.5
    assert "emg alone" in result.report.tables["each_modality_alone"].header


def test_offsets_that_do_not_follow_the_class_raise_no_warning(recwarn):
    warn_of_drift(
        emg_eeg_dataset(lambda label, repetition: 50 * repetition + 10 * ((label + repetition) % 4))
    )
    assert not recwarn.list


def test_model_file_without_temperatures_loads_as_gated():
    data = emg_eeg_dataset(lambda label, repetition: 0)
    decoder = Decoder(["rms"], {"fusion": {"epochs": 1, "doubt": 0}}, modalities="all").fit(data)
    head = decoder.pipeline.scoring.head
    restored = emgtorch.heads.registry.make_head(QUICK_HEAD)
    restored.prepare(head.blocks, head.objective)
    restored.restore({name: x for name, x in head.state_dict().items() if name != "temperatures"})
    x = torch.rand(5, 7)
    assert torch.equal(restored(x), head(x))


def test_real_eeg_does_not_lower_accuracy(real_data_dir):
    data = emgtorch.load_dataset("eeg_emg", root=real_data_dir / "eeg-emg", subjects=[5])
    assert (len(data), data.trials[0].signals["eeg"].signal.shape) == (42, (8, 1250))
    with pytest.warns(EmgtorchWarning, match="offsets of the eeg"):
        result = emgtorch.evaluate(Decoder.preset("fusion"), replace(data))
    assert result.accuracy > max(0.9, result.summary.means("alone")["emg"] - 0.04)


def untrained_head(regression=False, **options):
    """Return a head with random weights for three modalities, an input, and each encoder's output."""
    blocks = [ColumnBlock(name, (2,)) for name in ("acc", "emg", "eeg")]
    head = prepare_head({"fusion": {"hidden": 4, "noise": 0} | options}, blocks, 3, regression).eval()
    for weight in head.parameters():
        torch.nn.init.normal_(weight)
    x = torch.randn(5, 6)
    return head, x, [encoder(features) for encoder, features in zip(head.body, x.split(2, 1), strict=True)]


def drop_modalities(x, *modalities):
    """Set the columns of the modalities with these indices to NaN."""
    return x.unflatten(1, (3, 2)).index_fill(1, torch.tensor(modalities), torch.nan).flatten(1)


def test_non_emg_probabilities_are_mixed_with_a_uniform_distribution():
    head, x, by_modality = untrained_head(doubt=0.3)
    head.register_fitted(temperatures=torch.tensor([2, 0.5, 3]))
    acc, emg, eeg = (out[:, :3] / t for out, t in zip(by_modality, head.temperatures, strict=True))
    mixed_acc, mixed_eeg = ((0.7 * scores.softmax(1) + 0.1).log() for scores in (acc, eeg))
    assert_close(head.score(x), emg + mixed_acc + mixed_eeg, 1e-5)
    assert_close(head.score(drop_modalities(x, 0)), emg + mixed_eeg, 1e-5)
    assert_close(head.score(drop_modalities(x, 1)), acc + eeg, 1e-5)
    assert head.score(drop_modalities(x, 0, 1, 2)).isnan().all()


@pytest.mark.parametrize("regression", [False, True])
def test_gates_weight_the_available_modalities(regression):
    head, x, (acc, _, eeg) = untrained_head(regression, doubt=0.5 * regression)
    acc_gate, eeg_gate = (2 * out[:, 3:].sigmoid() for out in (acc, eeg))
    total = acc_gate * acc[:, :3] + eeg_gate * eeg[:, :3]
    assert_close(
        head.score(drop_modalities(x, 1)), total / (acc_gate + eeg_gate) if regression else total, 1e-5
    )


def test_modality_dropout_never_drops_all_modalities():
    head = untrained_head(doubt=0, dropout=0.6)[0].train()
    # With gates of 1, output k is 1 where modality k is kept.
    is_present = head._fuse_gated(torch.eye(3, 4).expand(5000, -1, -1), torch.ones(5000, 3, dtype=torch.bool))
    assert is_present.sum(1).min() == 1
    assert_close(is_present.mean(0), [0.4 + 0.6**3 / 3] * 3, 0.02)
