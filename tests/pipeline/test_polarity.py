"""Swapped leads, on simulated channels that are mixes of shared sources."""

import numpy as np
import pytest
from conftest import close

import emgtorch
from emgtorch import Decoder, EmgtorchWarning

pytestmark = pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
LABELS = ["a", "b", "c"] * 3


def mixed(label, seed, channels, swapped=()):
    mixing = np.random.default_rng(ord(label)).normal(size=(channels, 2))
    random = np.random.default_rng(seed)
    signal = mixing @ random.normal(size=(2, 3000)) + 0.5 * random.normal(size=(channels, 3000))
    signal[list(swapped)] *= -1
    return signal


def fitted(preset, channels, swapped_in_last=()):
    signals = [mixed(label, k, channels, swapped_in_last if k >= 6 else ()) for k, label in enumerate(LABELS)]
    return Decoder.preset(preset, calibrate=False).fit(signals, LABELS, fs=1000)


@pytest.mark.parametrize(("preset", "channels"), [("recommended", 5), ("adaptive", 5), ("recommended", 13)])
def test_a_swap_changes_no_probability_and_survives_saving(preset, channels, tmp_path):
    fitted(preset, channels).save(tmp_path / "model")
    decoder = emgtorch.load(tmp_path / "model")
    plain, swapped = (decoder.predict(mixed("b", 99, channels, rows)) for rows in ((), (0, 3)))
    assert set(plain.labels) == {"b"}
    close(swapped.probabilities, plain.probabilities, 1e-3)


def test_only_a_swapped_channel_is_reported(recwarn):
    decoder = fitted("recommended", 5)
    decoder.predict(mixed("a", 99, 5))
    assert not [warning for warning in recwarn if "swapped" in str(warning.message)]
    with pytest.warns(EmgtorchWarning, match="leads were swapped") as caught:
        for label in "abc":
            decoder.predict(mixed(label, 99, 5, [2]))
    named = {str(warning.message).split()[1] for warning in caught if "swapped" in str(warning.message)}
    assert named == {decoder.pipeline.front_end.modalities[0].channels[2]}


def test_a_swap_within_the_training_data_is_undone():
    with pytest.warns(EmgtorchWarning, match="opposite sign in some training recordings"):
        decoder = fitted("recommended", 5, swapped_in_last=[2])
    signal = mixed("c", 99, 5)
    close(decoder.predict(signal).probabilities, fitted("recommended", 5).predict(signal).probabilities, 1e-2)
