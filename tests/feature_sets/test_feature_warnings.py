"""Tests of the warnings about offsets that dominate features, and about an assumed sampling rate."""

import warnings

import numpy as np
import pytest
import torch
from conftest import slow_except

import emgtorch
import emgtorch.functional as F
from emgtorch import FeatureSet, Recording
from emgtorch.errors import record_warnings
from emgtorch.features.definition import FEATURES


def cut(x):
    return x.unfold(1, 200, 200).transpose(0, 1)


NOISE = torch.randn(2, 6000, generator=torch.Generator().manual_seed(0))
WINDOWS = cut(NOISE)
BURSTS = NOISE * (1 + 9 * (torch.arange(6000) // 1000 % 2))


def messages(call, about):
    with record_warnings() as recorded:
        call()
    return [message for message in recorded if about in message]


def dominated(call):
    """Return the features that a call's warnings name."""
    found = messages(call, "dominates")
    assert len(found) <= 1
    return found[0].split("dominates ")[1].split(";")[0].split(", ") if found else []


CALLERS = {
    "call": lambda features, x: FeatureSet(features, 1000)(cut(x)),
    "sklearn": lambda features, x: FeatureSet(features, 1000).as_sklearn().fit(cut(x).numpy()),
    "table": lambda features, x: FeatureSet(features).table(Recording(x, 1000)),
    "fit": lambda features, x: emgtorch.Decoder(features, preprocess=[]).fit(x.chunk(2, 1), [0, 1], fs=1000),
}


@pytest.mark.parametrize("caller", CALLERS)
def test_only_the_features_that_an_offset_dominates_are_named(caller):
    def peak(x):
        return x.abs().amax(-1)

    features = ["mdf", "wl", "mean", "var", "ar", "zc", peak]
    one_channel = torch.tensor([[0.0], [-1.5]])
    assert dominated(lambda: CALLERS[caller](features, NOISE + 2048)) == ["mdf", "zc", "peak"]
    assert "mdf" in dominated(lambda: CALLERS[caller](features, NOISE + one_channel))
    assert dominated(lambda: CALLERS[caller](features, NOISE + 0.5)) == []


@pytest.mark.parametrize("caller", ["call", "table", "fit"])
def test_envelopes_are_not_taken_for_offsets(caller):
    for envelope in NOISE.abs(), F.linear_envelope(NOISE, 1000.0) + 5, F.moving_rms(BURSTS, 1000.0):
        assert dominated(lambda x=envelope: CALLERS[caller](["mav"], x)) == []


@pytest.mark.parametrize(
    ("steps", "advice"),
    [
        ("notch", "add remove_offset"),
        ("taper", "add remove_offset"),
        ("linear_envelope", "begin the preprocessing with {butterworth"),
        ("notch,remove_offset", None),
        ("{butterworth: {low: 20}},linear_envelope", None),
        ("by_sensor", None),
    ],
)
def test_the_command_warns_if_its_steps_leave_the_offset_in(command, steps, advice):
    np.save("counts.npy", (NOISE * 100 + 2048).T.numpy())
    error = command("features", "counts.npy", "--fs", 1000, "--features", "mav", "--preprocess", steps).err
    assert ("dominates mav" in error and advice in error) if advice else "dominates" not in error


def test_large_offsets_that_differ_between_recordings_are_no_envelope():
    signals = [NOISE + offset for offset in (3000, 3100, 9000, 3050)]
    data = emgtorch.Dataset.from_arrays(signals, [0, 1] * 2, fs=1000)
    assert dominated(lambda: FeatureSet(["mav"]).table(data)) == ["mav"]
    assert messages(lambda: FeatureSet(["mav"]).table(data, preprocess="by_sensor"), "") == []


def test_a_model_with_each_subjects_mvc_is_checked():
    data = emgtorch.Dataset.from_arrays((NOISE + 9).chunk(4, 1), [0, 1] * 2, fs=1000, subjects=[*"AABB"])
    model = emgtorch.Decoder(["mav"], preprocess=[{"mvc": {"levels": {"A": [1, 2], "B": [2, 3]}}}])
    assert dominated(lambda: model.fit(data)) == ["mav"]


def test_an_accelerometers_offset_is_no_fault():
    signals = [{"emg": x, "acc": x + 10} for x in NOISE.chunk(2, 1)]
    assert dominated(lambda: FeatureSet(["mav"]).table(emgtorch.Dataset.from_arrays(signals, fs=1000))) == []


def test_a_later_file_with_an_offset_is_noticed():
    recordings = [Recording(NOISE, 1000), Recording(NOISE + 9, 1000, source="late")]
    assert messages(lambda: FeatureSet(["rms"]).table(recordings), "dominates")[0].startswith("late:")


@pytest.mark.parametrize("name", slow_except(sorted(FEATURES), ["mdf", "wl"]))
def test_a_feature_is_named_only_if_the_offset_changes_it(name):
    features = FeatureSet([name], 1000)
    x = WINDOWS[:8].double()
    is_named = bool(dominated(lambda: features(x + 100)))
    is_invariant = torch.allclose(features(x + 100), features(x), rtol=1e-3, atol=1e-3)
    # The first two have a column that is meant to follow the offset, and `wlf` changes less than by noise.
    assert is_named == (not is_invariant and name not in ("mean", "ar_garch", "wlf"))


def test_only_the_first_eager_call_checks_and_it_changes_nothing():
    norm = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.AdaptiveAvgPool1d(1))
    features = FeatureSet(["mnf", norm])
    random_state = torch.get_rng_state()
    assert len(messages(lambda: features(WINDOWS + 9), "")) == 2
    assert norm.training and norm[0].num_batches_tracked == 1
    assert torch.equal(random_state, torch.get_rng_state())
    assert messages(lambda: features(WINDOWS + 9), "") == []


@pytest.mark.slow
def test_traced_code_checks_nothing():
    x = WINDOWS + 9
    with warnings.catch_warnings(action="error", category=emgtorch.EmgtorchWarning):
        torch.compile(FeatureSet(["rms"]), fullgraph=True, backend="eager")(x)
        torch.export.export(FeatureSet(["rms"]), (x,))
        torch.func.vmap(FeatureSet(["rms"]))(x)
        FeatureSet(["rms"])(x.to("meta"))


VARIANTS = [{"sm": {"order": 0}}, {"weng": {"levels": 3}}, {"log_covariance": {"bands": [[20, 90]]}}]


@pytest.mark.parametrize("spec", slow_except([*sorted(FEATURES), *VARIANTS], ["mnf", "rms"]), ids=str)
def test_exactly_the_features_that_depend_on_the_rate_warn_without_one(spec):
    x = WINDOWS[:2].double()
    values = [FeatureSet([spec], fs)(x) for fs in (1000, 300)]
    depends_on_rate = values[0].shape != values[1].shape or not torch.allclose(*values)
    assert bool(messages(lambda: FeatureSet([spec])(x), "1000 Hz is assumed")) == depends_on_rate
    assert torch.equal(FeatureSet([spec])(x), values[0])
    assert messages(lambda: FeatureSet([spec], 1000)(x), "assumed") == []


def test_own_features_that_take_the_rate_warn_without_one():
    def duration(x, fs):
        return x[..., 0] * 0 + x.shape[-1] / fs

    class Rate(torch.nn.AdaptiveAvgPool1d):
        def __init__(self, fs):
            super().__init__(1)

    features = FeatureSet([duration, Rate, lambda x: x.amax(-1)])
    assert "affects duration, Rate, and" in messages(lambda: features(WINDOWS), "assumed")[0]
    assert messages(FeatureSet([duration]).as_sklearn, "assumed")
