"""Modules as a model's features: joint training, saving, streaming and fine-tuning, on simulated data."""

import copy
from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from conftest import assert_close
from own_methods import Manual, Mixer, Penalised
from torch import nn
from torch.nn.functional import cross_entropy

import emgtorch
from emgtorch import Decoder, EmgtorchError, EmgtorchWarning, FeatureSet, Regressor, Training
from emgtorch.features.user import USER_FEATURES
from emgtorch.heads.registry import USER_HEADS
from emgtorch.pipeline import large_data
from emgtorch.pipeline.cache import memory_cache


class NamedMixer(Mixer): ...


@pytest.fixture(autouse=True)
def _registered():
    features, heads = dict(USER_FEATURES), dict(USER_HEADS)
    emgtorch.feature(NamedMixer)
    yield
    for registry, before in (USER_FEATURES, features), (USER_HEADS, heads):
        registry.clear()
        registry.update(before)


def linear(inputs, outputs, learning_rate=0.05):
    return nn.Linear(inputs, outputs)


def make(features, head="mlp", epochs=2, callbacks=(), model=Decoder, **settings):
    return model(features, head, training=Training(max_epochs=epochs, callbacks=callbacks), **settings)


def learnt(model):
    return model.feature_set().submodules[0].weight


def probabilities(model, data):
    return model.predict(data[0].signal).probabilities


class InitialWeights(lightning.Callback):
    def __init__(self):
        self.weights = []

    def on_train_start(self, trainer, module):
        self.weights += [m.weight.detach().clone() for m in module.modules() if isinstance(m, Mixer)]


@pytest.fixture(scope="module")
def hidden_source():
    """Two classes that differ only in the sign of two channels' correlation, so not in their amplitudes."""
    generator = torch.Generator().manual_seed(0)
    signals = []
    for sign in [1, -1] * 4:
        source = torch.randn(1, 2000, generator=generator)
        signals.append(
            torch.tensor([[1.0], [sign]]) * source + 0.3 * torch.randn(2, 2000, generator=generator)
        )
    return emgtorch.Dataset.from_arrays(signals, ["same", "opposite"] * 4, fs=500.0)


def test_a_feature_learns_what_it_cannot_see_when_frozen(hidden_source):
    def accuracy(is_learnable):
        mixer = Mixer(2, 1).requires_grad_(is_learnable)
        mixer.weight.data = torch.tensor([[1.0, 0.0]])
        return emgtorch.evaluate(
            make([mixer], linear, 6), hidden_source, {"name": "holdout", "test": [4]}
        ).accuracy

    assert accuracy(is_learnable=False) < 0.7
    assert accuracy(is_learnable=True) > 0.98


def test_joint_training_equals_a_plain_loop_over_the_feature_set(tiny):
    data = tiny.select(repetitions=[1])  # One repetition leaves no validation pass.
    windows = data.windows()
    start = []

    class Whole(Penalised):
        def on_train_start(self):
            start.append(copy.deepcopy(self.layer))

    emgtorch.head(Whole)
    features = FeatureSet(["mav", Mixer(), "wl"])
    # Every batch holds all windows, and an epoch has at least eight batches.
    head = {"Whole": {"batch_size": len(windows), "epochs": 1, "weight": 0.0}}
    training = Training(average=False, gradient_clip_val=None)
    model = Decoder(features, head, preprocess=[], training=training).fit(data)

    initial = features(windows.x).detach()
    y = torch.tensor([model.labels.index(label) for label in windows.y])
    optimizer = torch.optim.SGD([*features.parameters(), *start[0].parameters()], 0.05)
    for _ in range(8):
        optimizer.zero_grad()
        x = (features(windows.x) - initial.mean(0)) / initial.std(0, correction=0)
        cross_entropy(start[0](x), y).backward()
        optimizer.step()
    assert_close(learnt(model).detach(), features.submodules[0].weight.detach(), 1e-4)
    assert (features(windows.x) - initial).abs().max() > 0.01


def test_every_pass_of_every_fold_starts_from_the_users_module_which_stays_unchanged(tiny):
    mixer = Mixer()
    initial = mixer.weight.detach().clone()
    spy = InitialWeights()
    result = emgtorch.evaluate(make([mixer], epochs=1, callbacks=[spy]), tiny, {"name": "kfold", "folds": 2})
    assert len(spy.weights) >= 6
    assert all(weight.equal(initial) for weight in [*spy.weights, mixer.weight])
    assert mixer.weight.grad is None
    assert not learnt(result.models["1"]).equal(initial)


def test_fixed_features_are_computed_once_for_all_epochs_and_folds(tiny):
    seen = []

    def spy(x):
        seen.extend(x[:, 0, :4].tolist())
        return x.std(-1)

    emgtorch.evaluate(make([Mixer(), spy], preprocess=[]), tiny, {"name": "kfold", "folds": 2})
    counts = [seen.count(start) for start in tiny.windows().x[:, 0, :4].tolist()]
    assert set(counts) == {1}


@pytest.mark.parametrize(
    ("head", "settings"),
    [
        ("mlp", {"augment": ["gain"], "gain_jitter": 0.2}),
        ("mlp", {"preprocess": [{"butterworth": {"low": 20}}], "most_channels": 3}),
        ("tcn", {"layout": "ring"}),
        ("fusion", {}),
        (Penalised, {}),
        (Manual, {}),
    ],
)
def test_each_network_trains_the_feature_and_streams_as_it_predicts(head, settings, tiny):
    mixer = Mixer()
    model = make(["log_covariance", mixer], head, **settings).fit(tiny)
    assert not learnt(model).equal(mixer.weight)
    signal = tiny[0].signal
    stream = model.stream(reject_unknown=True)
    streamed = np.concatenate([stream.push(chunk).probabilities for chunk in signal.split(50, 1)])
    assert_close(streamed, model.predict(signal).probabilities, 1e-4)


def test_a_regressor_on_sequences_trains_the_feature(forces):
    mixer = Mixer(4)
    model = make([mixer, "mav"], {"gru": {"hidden": 8, "span": 8}}, 1, model=Regressor).fit(forces)
    assert not learnt(model).equal(mixer.weight)


def test_a_missing_modality_leaves_the_other_to_decide(tiny):
    trials = [replace(trial, signals={"emg": trial.main, "eeg": trial.main}) for trial in tiny]
    result = emgtorch.evaluate(make([Mixer()], "fusion", 1, modalities="all"), replace(tiny, trials=trials))
    assert np.isfinite(result.models["1"].predict({"emg": tiny[0].signal}).probabilities).all()
    assert result.summary.subjects["1"].accuracy_without.keys() == {"emg", "eeg"}


def test_each_modality_trains_its_own_copy_of_the_feature(tiny):
    flipped = [replace(trial.main, signal=trial.main.signal.flip(0)) for trial in tiny]
    trials = [replace(t, signals={"emg": t.main, "eeg": eeg}) for t, eeg in zip(tiny, flipped, strict=True)]
    model = make([Mixer()], modalities="all").fit(replace(tiny, trials=trials))
    assert not model.feature_set("eeg").submodules[0].weight.equal(learnt(model))
    with pytest.raises(EmgtorchError, match="unknown modality 'imu'"):
        model.feature_set("imu")


def test_as_module_holds_the_trained_feature_and_passes_gradients_to_it(tiny):
    model = make([Mixer(), "mav"]).fit(tiny)
    module = model.as_module()
    (mixer,) = [layer for layer in module.modules() if isinstance(layer, Mixer)]
    assert mixer.weight.equal(learnt(model))
    scores = module(tiny[:1].windows().x)
    assert_close(scores.softmax(1).detach(), probabilities(model, tiny), 1e-4)
    scores[:, 0].sum().backward()
    assert mixer.weight.grad.abs().min() > 0


@pytest.mark.parametrize("head", ["mlp", "lda"])
def test_a_saved_model_keeps_its_modules_weights_and_which_are_frozen(head, tiny, tmp_path):
    features = [NamedMixer(filters=4), "mav", NamedMixer(filters=4).requires_grad_(False)]
    model = make(features, head).fit(tiny)
    model.save(tmp_path)
    loaded = emgtorch.load(tmp_path)
    assert np.array_equal(probabilities(loaded, tiny), probabilities(model, tiny))
    torch.testing.assert_close(
        loaded.feature_set().state_dict(), model.feature_set().state_dict(), rtol=0, atol=0
    )
    assert [module.weight.requires_grad for module in loaded.feature_set().submodules] == [True, False]


def test_a_module_that_its_constructor_freezes_loads_as_it_was_trained(tiny, tmp_path):
    @emgtorch.feature
    class Frozen(Mixer):
        def __init__(self):
            super().__init__()
            self.requires_grad_(False)

    model = make([Frozen().requires_grad_(True)], epochs=1).fit(tiny)
    model.save(tmp_path)
    assert np.array_equal(probabilities(emgtorch.load(tmp_path), tiny), probabilities(model, tiny))


def test_a_registered_instance_is_saved_and_never_changed_by_loading(tiny, tmp_path):
    mixer = emgtorch.feature(Mixer(), name="mixer")
    initial = mixer.weight.detach().clone()
    model = make(["mixer"]).fit(tiny)
    model.save(tmp_path)
    assert learnt(emgtorch.load(tmp_path)).equal(learnt(model))
    assert mixer.weight.equal(initial)


def test_a_module_that_cannot_be_constructed_again_is_not_saved(tiny, tmp_path):
    with pytest.raises(EmgtorchError, match=r"Mixer has no name .* register the instance"):
        make([Mixer()], "lda").fit(tiny).save(tmp_path)


def test_a_changed_class_is_named_on_loading(tiny, tmp_path):
    make([NamedMixer()], "lda").fit(tiny).save(tmp_path)
    emgtorch.feature(type("NamedMixer", (nn.Identity,), {}))
    with pytest.raises(EmgtorchError, match="NamedMixer"):
        emgtorch.load(tmp_path)


@pytest.mark.parametrize("freeze", [False, True])
def test_fine_tuning_starts_from_the_trained_feature(freeze, tiny):
    pretrained = make([Mixer()]).fit(tiny)
    spy = InitialWeights()
    tuned = make([Mixer()], callbacks=[spy], start_from=pretrained, freeze=freeze).fit(tiny)
    assert [weight.equal(learnt(pretrained)) for weight in spy.weights] == [True, True]
    assert learnt(tuned).equal(learnt(pretrained)) == freeze


def test_a_pretrained_feature_may_be_frozen_in_the_new_model(tiny):
    pretrained = make([Mixer(), "mav"]).fit(tiny)
    tuned = make([Mixer().requires_grad_(False), "mav"], start_from=pretrained).fit(tiny)
    assert learnt(tuned).equal(learnt(pretrained))


def test_each_pretrained_module_keeps_its_own_weights_if_only_the_last_is_tuned(tiny):
    pretrained = make([Mixer(), Mixer()], epochs=1).fit(tiny)
    spy = InitialWeights()
    features = [Mixer().requires_grad_(False), Mixer()]
    make(features, epochs=1, callbacks=[spy], start_from=pretrained).fit(tiny)
    assert spy.weights[0].equal(pretrained.feature_set().submodules[1].weight)


def test_windows_on_which_a_learnable_feature_is_not_finite_are_dropped(tiny):
    signals = [trial.signal.clone() for trial in tiny]
    signals[0][:, :400] = 0  # The logarithm of no power is minus infinity.
    with pytest.warns(EmgtorchWarning, match="windows that hold NaN or infinity"):
        model = make([Mixer()], epochs=1).fit(signals, [trial.label for trial in tiny], tiny.fs)
    assert learnt(model).isfinite().all()
    assert model.predict(signals[0]).labels[0] is None


def test_adapting_fine_tunes_the_feature_of_a_copy(tiny):
    spy = InitialWeights()
    model = make([Mixer()], callbacks=[spy]).fit(tiny)
    before = learnt(model)
    adapted = model.adapt([1.5 * tiny[0].signal], [tiny[0].label])
    assert spy.weights[-1].equal(before)
    assert learnt(model).equal(before)
    assert not learnt(adapted).equal(before)


def test_a_loaded_module_adapts_with_its_batch_info(tiny, tmp_path):
    sessions = set()

    @emgtorch.head
    class Informed(Penalised):
        def training_step(self, batch, batch_idx):
            x, y, info = batch
            sessions.update(info["session"].tolist())
            return self.objective(x, y)

    Decoder(["mav"], {"Informed": {"epochs": 1}}, training=Training(batch_info=True)).fit(tiny).save(tmp_path)
    emgtorch.load(tmp_path).adapt([tiny[0].signal], [tiny[0].label])
    assert sessions == {0, 1}  # The stored windows, and the new recording.


@pytest.mark.parametrize(
    ("features", "settings", "message"),
    [
        ([Mixer()], {"head": "lda"}, "parameters of Mixer stay fixed, as the head lda passes no gradient"),
        ([Mixer()], {"head": {"ensemble": {"members": ["mlp"]}}}, "stay fixed, as the head ensemble"),
        ([Mixer()], {"memory": [0.5]}, "stay fixed, as memory averages them"),
        ([Mixer().forward], {}, "parameters that the function forward uses stay fixed"),
        ([Mixer()], {"head": "convnet"}, "takes raw windows, so no feature is used or trained"),
    ],
)
def test_a_feature_that_is_not_trained_gets_a_warning(features, settings, message, tiny):
    with pytest.warns(EmgtorchWarning, match=message):
        make(features, epochs=1, calibrate=False, **settings).fit(tiny)


@pytest.mark.parametrize(("head", "is_learnable"), [("lda", False), ("mlp", True)])
def test_a_frozen_or_a_trained_module_gets_no_warning(head, is_learnable, tiny, recwarn):
    make([Mixer().requires_grad_(is_learnable)], head, 1).fit(tiny)
    assert not [warning for warning in recwarn if "stay fixed" in str(warning.message)]


def test_a_fitted_model_does_not_follow_later_changes_of_the_module(tiny):
    module = nn.Sequential(Mixer(), nn.Dropout(0.5))
    model = make([module], "lda").fit(tiny)
    before = probabilities(model, tiny)
    module[0].weight.data *= 3
    assert np.array_equal(probabilities(model, tiny), before)


def test_modules_that_differ_only_in_their_weights_share_no_cached_features(tiny):
    first, second = (make([Mixer()], "lda") for _ in range(2))
    expected = probabilities(second.fit(tiny), tiny)
    with memory_cache():
        first.fit(tiny)
        assert np.array_equal(probabilities(second.fit(tiny), tiny), expected)


def test_a_frozen_feature_does_not_get_the_stored_run_of_the_learnable_one(tiny, tmp_path):
    mixer = NamedMixer()
    emgtorch.evaluate(make([mixer], epochs=1), tiny, folder=tmp_path)
    emgtorch.evaluate(make([mixer], epochs=1), tiny, folder=tmp_path)
    with pytest.raises(EmgtorchError, match="overwrite"):
        emgtorch.evaluate(make([mixer.requires_grad_(False)], epochs=1), tiny, folder=tmp_path)


def test_the_scaling_suits_a_module_with_batch_normalisation(tiny):
    inputs = []

    class Spying(Penalised):
        def training_step(self, batch, batch_idx):
            inputs.append(batch[0].detach())
            return super().training_step(batch, batch_idx)

    make([nn.Sequential(Mixer(), nn.BatchNorm1d(2))], Spying, 1).fit(tiny)
    assert_close(inputs[0].mean(0), [0, 0], 0.05)
    assert_close(inputs[0].std(0), [1, 1], 0.05)


@pytest.mark.parametrize("head", ["mlp", "lda"])
def test_a_lazy_module_is_initialised_once(head, tiny, tmp_path):
    emgtorch.feature(nn.Sequential(nn.LazyConv1d(2, 3), FeatureSet(["rms"])), name="lazy")
    model = make(["lazy"], head, 1).fit(tiny)
    model.save(tmp_path)
    assert np.array_equal(probabilities(emgtorch.load(tmp_path), tiny), probabilities(model, tiny))


def test_end_to_end_trains_a_copy_of_a_module_among_its_features(tiny):
    mixer = Mixer()
    initial = mixer.weight.detach().clone()
    module = make(["mav"], {"end_to_end": {"features": [mixer]}}).fit(tiny).as_module()
    (trained,) = [layer for layer in module.modules() if isinstance(layer, Mixer)]
    assert mixer.weight.equal(initial)
    assert not trained.weight.equal(initial)


def test_half_precision_weights_are_refused(tiny):
    with pytest.raises(EmgtorchError, match=r"precision bf16-true would round .* use bf16-mixed"):
        Decoder([Mixer()], "mlp", training=Training(precision="bf16-true")).fit(tiny)


def test_a_large_data_set_trains_the_feature_on_every_window(tiny, monkeypatch):
    monkeypatch.setattr(large_data, "MAX_WINDOWS", 40)
    starts = set()

    class Spying(Mixer):
        def forward(self, x):
            if self.training:
                starts.update(x[:, 0, 0].tolist())
            return super().forward(x)

    with pytest.warns(EmgtorchWarning, match="too many for memory"):
        make([Spying(), "mav"], epochs=1, preprocess=[]).fit(tiny)
    assert starts == set(tiny.windows().x[:, 0, 0].tolist())


@pytest.mark.slow
def test_two_spawned_processes_train_the_feature_of_a_users_module(tiny, monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", f"{request.config.rootpath}:{request.config.rootpath / 'tests'}")
    mixer = Mixer()
    single, spawned = (
        learnt(make([mixer, "mav"], Penalised).fit(tiny.select(repetitions=[1]), processes=count)).detach()
        for count in (1, 2)
    )
    assert (spawned - single).abs().max() < 0.2 * (single - mixer.weight).abs().max()
