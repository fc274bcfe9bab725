"""Each argument of `DataLoader` works in a `DataModule`, or is refused by name. The signals are noise."""

import inspect

import numpy as np
import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
)

import emgtorch
from emgtorch import DataModule, EmgtorchError
from emgtorch.datamodule.loader_options import LoaderOptions


@pytest.fixture(scope="module")
def data():
    signals = torch.randn(10, 3, 200, generator=torch.Generator().manual_seed(0))
    return emgtorch.Dataset.from_arrays(signals, ["open", "close"] * 5, fs=200.0)


def served(loader):
    return torch.cat([batch[0] for batch in loader])


def test_every_argument_of_torchs_loader_is_known():
    known = {*LoaderOptions.__annotations__, "dataset", "batch_size"}
    assert set(inspect.signature(DataLoader).parameters) <= known


def test_training_is_shuffled_unless_that_is_turned_off(data):
    for options, is_ordered in ({}, False), ({"shuffle": None}, False), ({"shuffle": False}, True):
        module = DataModule(data, **options)
        assert served(module.train_dataloader()).equal(module.train_set.x) == is_ordered


@pytest.mark.parametrize("convert", [list, tuple, np.array, torch.tensor, lambda indices: lambda _: indices])
def test_a_sampler_chooses_the_training_windows_in_every_epoch(convert, data):
    module = DataModule(data, sampler=convert([7, 2, 2]))
    for _ in range(2):
        assert served(module.train_dataloader()).equal(module.train_set.x[[7, 2, 2]])


def test_a_sampler_is_built_from_the_training_set(data):
    module = DataModule(data, sampler=lambda train: WeightedRandomSampler(train.y == "open", 100))
    y = torch.cat([y for _, y in module.train_dataloader()])
    assert y.tolist() == [module.labels.index("open")] * 100


def test_a_batch_sampler_forms_the_training_batches(data):
    module = DataModule(data, batch_sampler=[[3, 1], [5]], batch_size=4)
    assert [len(y) for _, y in module.train_dataloader()] == [2, 1]
    assert served(module.train_dataloader()).equal(module.train_set.x[[3, 1, 5]])
    assert len(next(iter(module.test_dataloader()))[0]) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"shuffle": True},
        {"sampler": SubsetRandomSampler([1, 0])},
        {"batch_sampler": lambda train: BatchSampler(SequentialSampler(train), 5, drop_last=True)},
        {"drop_last": True, "batch_size": 5},
        {"in_order": False},
    ],
    ids=lambda options: next(iter(options)),
)
def test_validation_and_test_windows_stay_complete_and_in_order(options, data):
    module = DataModule(data, **options)
    assert served(module.val_dataloader()).equal(module.val_set.x)
    assert served(module.test_dataloader()).equal(module.test_set.x)
    assert module.test_dataloader().in_order


def test_collate_fn_forms_all_batches_after_the_augmentation(data):
    module = DataModule(
        data, augment=torch.neg, batch_info=True, shuffle=False, collate_fn=lambda samples: {"all": samples}
    )
    loaders = module.train_dataloader(), module.val_dataloader(), module.test_dataloader()
    expected = -module.train_set.x, module.val_set.x, module.test_set.x
    for loader, windows in zip(loaders, expected, strict=True):
        samples = [sample for batch in loader for sample in batch["all"]]
        assert torch.stack([window for window, _, _ in samples]).equal(windows)
        assert samples[0][2].keys() == {"subject", "session", "trial"}


def test_a_collate_fn_that_works_in_place_leaves_the_data_unchanged(data):
    module = DataModule(data, collate_fn=lambda samples: [(x.zero_(), y.zero_()) for x, y in samples])
    windows, y = (values.clone() for values in module.test_set[:])
    list(module.test_dataloader())
    assert module.test_set.x.equal(windows) and module.test_set[:][1].equal(y)


WORKER = {"num_workers": 1}
SPAWNED = WORKER | {"multiprocessing_context": "spawn"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_worker": 2}, "unknown option of DataModule 'num_worker'; did you mean num_workers"),
        ({"preproces": ["notch"]}, "did you mean preprocess"),
        ({"dataset": []}, "unknown option of DataModule 'dataset'"),
        ({"batch_size": None}, "batch_size must be int"),
        ({"batch_info": "subject"}, "batch_info must be bool"),
        ({"shuffle": "no"}, "shuffle must be True or False"),
        ({"collate_fn": "pad"}, "collate_fn must be a function"),
        ({"generator": 0}, "generator must be a torch.Generator"),
        ({"num_workers": -1}, "num_workers must be at least 0"),
        ({"sampler": [0], "shuffle": True}, "so shuffle cannot be set"),
        ({"batch_sampler": [[0]], "shuffle": True}, "so shuffle cannot be set"),
        ({"batch_sampler": [[0]], "sampler": np.arange(3)}, "so sampler cannot be set"),
        ({"batch_sampler": [[0]], "drop_last": True}, "so drop_last cannot be set"),
        ({"drop_last": True, "batch_size": 1000}, "drop_last would drop all"),
        ({"timeout": 5}, "timeout applies to worker"),
        ({"prefetch_factor": 2}, "prefetch_factor applies to worker"),
        ({"persistent_workers": True}, "persistent_workers applies to worker"),
        ({"multiprocessing_context": "spawn"}, "multiprocessing_context applies to worker"),
        (WORKER | {"multiprocessing_context": "thread"}, "unknown multiprocessing_context"),
        (SPAWNED | {"collate_fn": lambda samples: samples}, "collate_fn cannot be pickled"),
        (SPAWNED | {"worker_init_fn": lambda _: None}, "worker_init_fn cannot be pickled"),
        (SPAWNED | {"augment": lambda x: x}, "augment cannot be pickled"),
        ({"sampler": "balanced"}, "sampler must be a Sampler"),
        ({"sampler": lambda train: None}, "sampler must be a Sampler"),
        ({"sampler": iter([0, 1])}, "sampler is an iterator"),
        ({"sampler": [0, 10_000]}, "sampler has indices from 0 to 10000"),
        ({"sampler": SubsetRandomSampler([-1])}, "sampler has indices from -1"),
        ({"sampler": SequentialSampler(range(10_000))}, "sampler is for 10000 windows"),
        ({"sampler": WeightedRandomSampler([1, 2], 5)}, "sampler is for 2 windows"),
        ({"sampler": [True, False]}, "sampler must give integer indices"),
        ({"sampler": [[0], [1, 2]]}, "sampler must give integer indices"),
        ({"sampler": []}, "sampler is empty"),
        ({"batch_sampler": []}, "batch_sampler is empty"),
        ({"sampler": BatchSampler([0], 1, False)}, "give it as batch_sampler"),
        ({"batch_sampler": SequentialSampler}, "give it as sampler"),
        ({"batch_sampler": [0, 1]}, "batch_sampler must give lists"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_option_that_cannot_work_is_refused_at_construction(options, message, data):
    with pytest.raises(EmgtorchError, match=message):
        DataModule(data, **options)


@pytest.mark.slow
def test_spawned_workers_serve_the_batches_of_the_main_process(tmp_path):
    """The data is on disk and has targets, and every option is set at once."""
    rng = np.random.default_rng(0)
    for repetition in 1, 2:
        np.save(tmp_path / f"{repetition}.npy", rng.normal(size=(4, 2000)))
    options = {
        "root": tmp_path,
        "pattern": "{repetition}.npy",
        "fs": 500.0,
        "targets": "ch4",
        "on_disk": True,
    }
    data = emgtorch.load_dataset("folder", **options)
    settings = {
        "preprocess": ["notch", "remove_offset"],
        "augment": torch.neg,
        "batch_info": True,
        "validation": False,
        "batch_sampler": lambda train: [[0, len(train) - 1], [5]],
        "collate_fn": default_collate,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("emgtorch.data.window_set._MAX_EAGER_VALUES", 0)
        here, spawned = (DataModule(data, "none", **settings, **workers) for workers in ({}, SPAWNED))
    torch.testing.assert_close(list(spawned.train_dataloader()), list(here.train_dataloader()))
