"""`Augment`, the public module of the augmentations. The signals are noise."""

import pickle

import pytest
import torch

import emgtorch
from emgtorch import Augment, EmgtorchError
from emgtorch.data.augmentations import AUGMENTATIONS, build_augmenter
from emgtorch.data.layouts import Ring


def noise(*shape, **options):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), **options)


def seeded(module, x):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return module(x)


@pytest.fixture
def every():
    return Augment(list(AUGMENTATIONS), layout="ring", channels=8)


def test_it_equals_the_augmentation_of_a_decoder(every):
    x = noise(6, 8, 40)
    assert seeded(every, x).equal(seeded(build_augmenter(list(AUGMENTATIONS), Ring(8)), x))
    assert x.equal(noise(6, 8, 40))


def test_evaluation_mode_changes_nothing(every):
    x = noise(6, 8, 40)
    network = torch.nn.Sequential(every)
    assert network.eval()(x).equal(x)
    assert not network.train()(x).equal(x)


def test_gradients_match_finite_differences(every):
    assert torch.autograd.gradcheck(
        lambda x: seeded(every, x), noise(1, 8, 6, dtype=torch.float64, requires_grad=True)
    )


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_flat_channel_has_moderate_gradients(level, every):
    x = noise(64, 8, 40)
    x[:, 2] = level
    (gradient,) = torch.autograd.grad(seeded(every, x.requires_grad_()).sum(), x)
    assert gradient.abs().max() < 1e6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_type_is_kept_without_overflow(dtype, every):
    augmented = seeded(every, (500 * noise(6, 8, 400)).to(dtype))
    assert augmented.dtype == dtype and augmented.isfinite().all()


def test_it_follows_the_device_of_its_input(every):
    assert every(torch.empty(6, 8, 40, device="meta")).is_meta


def test_an_empty_batch_stays_empty(every):
    assert every(torch.empty(0, 8, 40)).shape == (0, 8, 40)


def test_a_pickled_copy_gives_the_same_windows(every):
    x = noise(6, 8, 40)
    assert seeded(pickle.loads(pickle.dumps(every)), x).equal(seeded(every, x))


def test_a_users_module_is_registered():
    layer = torch.nn.Conv1d(8, 8, 1)
    assert list(Augment(["gain", layer]).parameters()) == list(layer.parameters())


def test_a_decoder_accepts_it(tiny):
    augment = Augment("turn", layout="ring", channels=3)
    plain, augmented = (emgtorch.Decoder(["rms"], augment=steps).fit(tiny) for steps in ((), augment))
    signal = tiny[0].signal
    assert (plain.predict(signal).probabilities != augmented.predict(signal).probabilities).any()


@pytest.mark.parametrize(
    ("windows", "message"),
    [
        (torch.zeros(8, 40), r"window\[None\]"),
        (torch.zeros(6, 40, 8), "with 8 channels, not"),
        (torch.zeros(6, 8, 0), r"takes \(windows, channels, time\)"),
        (torch.zeros(6, 8, 40, dtype=torch.int16), "floating-point tensor, not torch.int16"),
        (torch.zeros(6, 8, 40).numpy(), "floating-point tensor, not ndarray"),
    ],
)
def test_bad_windows_are_refused_in_either_mode(windows, message, every):
    for mode in True, False:
        with pytest.raises(EmgtorchError, match=message):
            every.train(mode)(windows)


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        ("turn", {}, "set a layout"),
        ("turn", {"layout": "ring"}, "give channels="),
        ("shift", {"layout": "grid:2x2", "channels": 8}, "has 4 electrodes"),
        ("gain", {"channels": 0}, "channels must be at least 1"),
        ("gain", {"channels": 2.5}, "channels must be int"),
        ("gian", {}, "unknown augmentation"),
    ],
)
def test_bad_settings_are_refused(steps, options, message):
    with pytest.raises(EmgtorchError, match=message):
        Augment(steps, **options)
