"""`DataModule`'s batches: their info, validation set and unlabelled data. The signals are synthetic."""

import lightning
import pytest
import torch
from torch import nn

import emgtorch
from emgtorch import DataModule, Dataset, EmgtorchError

SUBJECTS = [subject for subject in "ABCD" for _ in range(8)]
SESSIONS = (["morning"] * 4 + ["evening"] * 4) * 4


def numbered(**options):
    """Make 32 trials of noise, whose mean is their position in the data set."""
    noise = torch.randn(32, 2, 120, generator=torch.Generator().manual_seed(0))
    signals = 0.01 * noise + torch.arange(32.0)[:, None, None]
    recordings = [emgtorch.Recording(signal, 200.0) for signal in signals]
    return Dataset.from_arrays(recordings, subjects=SUBJECTS, sessions=SESSIONS, **options)


def positions(loader):
    return {round(float(window.mean())) for batch in loader for window in batch[0]}


@pytest.fixture(scope="module")
def data():
    return numbered(labels=["open", "close"] * 16)


@pytest.mark.parametrize("split", ["subject", "session", "holdout"])
def test_info_names_each_windows_source_in_all_three_sets(split, data):
    module = DataModule(data, split, batch_info=True)
    for loader in module.train_dataloader(), module.val_dataloader(), module.test_dataloader():
        assert len(loader)
        for windows, y, info in loader:
            assert {key: (value.dtype, value.shape) for key, value in info.items()} == dict.fromkeys(
                ["subject", "session", "trial"], (torch.int64, y.shape)
            )
            sources = [data[round(float(window.mean()))] for window in windows]
            assert [module.trials[k] for k in info["trial"]] == sources
            assert [module.subjects[k] for k in info["subject"]] == [trial.subject for trial in sources]
            assert [module.sessions[k] for k in info["session"]] == [trial.session for trial in sources]


def test_training_subjects_are_numbered_first(data):
    module = DataModule(data, "subject", fold=0, batch_info=True)
    assert (module.train_subjects, module.subjects) == (["B", "C"], ["B", "C", "D", "A"])
    assert {int(k) for *_, info in module.train_dataloader() for k in info["subject"]} == {0, 1}


def test_info_skips_dropped_windows_and_short_trials():
    signals = [torch.randn(2, length) + 100 * k for k, length in enumerate([120, 20, 120])]
    signals[0][:, 30:60] = torch.nan
    data = Dataset.from_arrays([emgtorch.Recording(signal, 200.0) for signal in signals])
    windows, _, info = next(iter(DataModule(data, validation=False, batch_info=True).train_dataloader()))
    assert info["trial"].bincount().tolist() == [2, 0, 5]
    assert (windows.mean((1, 2)) / 100).round().long().equal(info["trial"])


def test_info_comes_with_regression_targets(forces):
    module = DataModule(forces, "kfold", batch_info=True, batch_size=5, augment="gain")
    _, y, info = next(iter(module.train_dataloader()))
    assert y.shape == (5, module.outputs) and info["trial"].shape == (5,)


@pytest.mark.parametrize(
    "split",
    ["subject", "holdout", "none", {"name": "subject", "validation": "A"}, {"name": "none", "validation": 1}],
)
def test_without_validation_all_but_the_test_set_is_trained_on(split, data):
    default, full = DataModule(data, split), DataModule(data, split, validation=False)
    assert positions(default.val_dataloader())
    assert full.val_set is None and full.val_dataloader() == []
    assert positions(full.test_dataloader()) == positions(default.test_dataloader())
    assert positions(full.train_dataloader()) == set(range(32)) - positions(default.test_dataloader())


def test_validation_data_cannot_be_named_in_the_flag(data):
    with pytest.raises(EmgtorchError, match="validation must be True or False"):
        DataModule(data, validation=[2])


def test_a_split_that_validates_on_everything_is_refused():
    with pytest.raises(EmgtorchError, match=r"split\.validation"):
        DataModule(numbered(), {"name": "none", "validation": [1, 2, 3, 4]})


class Counter(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)
        self.trials = set()

    def training_step(self, batch):
        self.trials.update(batch[2]["trial"].tolist())
        return self.layer(batch[0].mean(2)).sum()

    def validation_step(self, batch):
        raise AssertionError("there is no validation set")

    def predict_step(self, batch):
        return torch.eye(2)[batch[1]]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


@pytest.mark.filterwarnings("ignore:Total length of `list` across ranks is zero")
def test_a_trainer_fits_without_validation_and_predicts_in_order(data):
    module = DataModule(
        data, "subject", validation=False, batch_info=True, sampler=torch.utils.data.RandomSampler
    )
    network = Counter()
    trainer = lightning.Trainer(
        max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(network, module)
    assert network.trials == set(range(24))
    assert module.evaluate(trainer.predict(network, module)).accuracy == 1


def test_unlabelled_data_has_no_test_set_by_default():
    module = DataModule(numbered())
    assert (module.labels, module.outputs, module.test_set) == ([], 0, None)
    assert positions(module.train_dataloader()) | positions(module.val_dataloader()) == set(range(32))
    _, y = next(iter(module.train_dataloader()))
    assert y.dtype == torch.int64 and y.tolist() == [-1] * 64


def test_unlabelled_data_can_be_split_by_subject_but_not_scored():
    module = DataModule(numbered(), {"name": "subject", "test": ["B"]}, validation=False)
    assert positions(module.test_dataloader()) == set(range(8, 16))
    assert positions(module.train_dataloader()) == set(range(32)) - set(range(8, 16))
    with pytest.raises(EmgtorchError, match="unlabelled; give a label"):
        module.evaluate(torch.zeros(len(module.test_set), 2))
