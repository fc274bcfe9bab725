"""A `DataModule` preprocesses as a `Decoder` does. The signals are noise with an offset."""

import gc
import pickle

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import assert_close

import emgtorch
from emgtorch import DataModule, Dataset, EmgtorchError
from emgtorch.data import disk_signal, window_set
from emgtorch.data.augmentations import build_augmenter
from emgtorch.data.layouts import Ring
from emgtorch.filesystem.cache_folder import samples_folder, use_samples_folder
from emgtorch.models.config import ModelConfig
from emgtorch.pipeline.training_set import training_set

FS = 500.0
SIGNALS = np.random.default_rng(0).normal(2.0, size=(4, 4, 1500)).astype(np.float32)
HIGH_PASS = {"butterworth": {"low": 20}}
STEPS = {
    "filters": ["notch", HIGH_PASS],
    "zero phase": [{"butterworth": {"low": 20, "zero_phase": True}}],
    "resampling": [HIGH_PASS, {"resample": {"new_fs": 200}}],
    "envelope": ["moving_rms", {"mvc": {"levels": [1, 2, 3, 4]}}],
    "spatial and per-window": ["notch", "single_differential", "remove_offset", "taper"],
    "by sensor": "by_sensor",
}


def model_inputs(data, steps, augment=None):
    """Return the flattened windows that a network on raw windows is trained on."""
    front_end = ModelConfig(head="convnet", preprocess=steps, layout="ring").front_end(data)
    examples = training_set(
        front_end,
        data.trimmed(),
        lambda *arguments: torch.zeros(len(arguments[2])),
        torch.device("cpu"),
        augment=augment,
    ).examples
    return examples.x if augment is None else examples.read_augmented(examples.indices)


def everything(data, steps, **options):
    return DataModule(
        data, "none", preprocess=steps, layout="ring", validation=False, shuffle=False, **options
    )


def served(module):
    return torch.cat([windows for windows, _ in module.train_dataloader()])


@pytest.fixture
def data():
    return Dataset.from_arrays(SIGNALS, ["a", "b"] * 2, fs=FS)


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    """The same signals on disk. Each is filtered in several chunks, and its windows are cut on demand."""
    monkeypatch.setattr(disk_signal, "MAX_CHUNK_VALUES", 1000)
    monkeypatch.setattr(window_set, "_MAX_EAGER_VALUES", 0)
    for k, signal in enumerate(SIGNALS):
        np.save(tmp_path / f"{k}_{'ab'[k % 2]}.npy", signal)
    with use_samples_folder(str(tmp_path / "cache")):
        yield emgtorch.load_dataset(
            "folder", root=tmp_path, pattern="*_{label}.npy", fs=FS, on_disk=True, keep=0.5
        )


def test_a_filter_runs_along_the_recording(data):
    sos = scipy.signal.butter(4, 20, "highpass", fs=FS, output="sos")
    state = scipy.signal.sosfilt_zi(sos)[:, None] * SIGNALS[0, :, :1]
    filtered = torch.from_numpy(scipy.signal.sosfilt(sos, SIGNALS[0], zi=state)[0]).float()
    expected = filtered.unfold(1, 100, 50).transpose(0, 1)
    assert_close(served(everything(data, [{"butterworth": {"low": 20, "order": 4}}]))[:29], expected, 1e-4)


@pytest.mark.parametrize("storage", ["data", "on_disk"])
@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_windows_equal_a_models_input(steps, storage, request):
    data = request.getfixturevalue(storage)
    module = everything(data, steps)
    expected = model_inputs(data, steps).view(-1, *module.shape)
    assert_close(served(module), expected, 1e-5)
    assert_close(module.train_set.x, expected, 1e-5)


def test_augmentation_precedes_the_window_steps_as_in_a_model(data):
    steps = STEPS["spatial and per-window"]
    expected = model_inputs(data, steps, build_augmenter(torch.square, Ring(4)))
    assert_close(served(everything(data, steps, augment=torch.square)).flatten(1), expected, 1e-5)


def test_validation_and_test_windows_are_preprocessed_too():
    data = Dataset.from_arrays(SIGNALS, ["a"] * 4, fs=FS)
    steps = STEPS["spatial and per-window"]
    module = DataModule(data, {"name": "holdout", "test": 4}, preprocess=steps, layout="ring", augment="gain")
    windows = [x for loader in (module.val_dataloader(), module.test_dataloader()) for x, _ in loader]
    assert_close(torch.cat(windows).flatten(1), model_inputs(data[2:], steps), 1e-5)


def test_resampling_keeps_the_targets_at_the_windows_ends():
    time = np.arange(1500) / FS
    data = Dataset.from_arrays(SIGNALS[:1], fs=FS, targets=[time])
    module = everything(data, STEPS["resampling"])
    assert module.shape == (4, 40)
    assert_close(module.train_set[:][1][:, 0], 0.2 + 0.05 * torch.arange(57) - 1 / FS, 1e-5)


def test_filtered_samples_stay_on_disk_until_the_module_is_gone(on_disk):
    module = everything(on_disk, STEPS["filters"])
    pickled = pickle.dumps(module.train_set)
    assert len(pickled) < SIGNALS.nbytes / 10
    assert pickle.loads(pickled)[3][0].equal(module.train_set[3][0])
    gc.collect()
    assert len(list(samples_folder().glob("scratch-*"))) == 1
    del module
    gc.collect()
    assert not list(samples_folder().glob("scratch-*"))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (["noch"], "unknown preprocessing step"),
        (["remove_offset", "notch"], "list it before"),
        ([torch.abs], "a preprocessing step is a name"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    data = Dataset.from_arrays(SIGNALS, fs=FS, subjects=[1, 1, 2, 2])
    with pytest.raises(EmgtorchError, match=message):
        DataModule(data, preprocess=steps)
