"""Inputs on which a model could be scored for one thing and do another. The data is simulated or noise."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import close, holds
from torch import nn

import emgtorch
from emgtorch import Dataset, Decoder, EmgtorchError, EmgtorchWarning, Recording, Regressor, evaluate
from emgtorch.data.windowing import Windowing
from emgtorch.features.definition import FEATURES
from emgtorch.pipeline.front_end import FrontEnd, Modality


def two_subjects(forces, change):
    """Repetitions 1-2 as one subject, and 3-4 as another whose targets are changed."""
    second = [replace(t, subject="2", targets=change(t.targets)) for t in forces.select(repetitions=[3, 4])]
    return replace(forces, trials=[*forces.select(repetitions=[1, 2]), *second])


def test_targets_are_matched_by_name_between_subjects(forces):
    alike = two_subjects(forces, lambda targets: targets)
    swapped = two_subjects(forces, lambda targets: targets.pick(["force2", "force1"]))
    expected = evaluate(Regressor(["mav"]), alike, "subject").r2
    assert expected > 0.6
    assert evaluate(Regressor(["mav"]), swapped, "subject").r2 == pytest.approx(expected, abs=1e-4)
    close(swapped.windows().y, alike.windows().y)
    signal = forces.trials[0].main
    close(*(Regressor(["mav"]).fit(data).predict(signal).values for data in (alike, swapped)))


def test_targets_that_cannot_be_matched_are_refused_or_named(forces):
    with pytest.raises(EmgtorchError, match=r"has the targets \['force2', 'grip'\]"):
        Regressor(["mav"]).fit(two_subjects(forces, lambda own: replace(own, channels=["force2", "grip"])))
    with pytest.warns(EmgtorchWarning, match=r"\['a', 'b'\] are taken to be \['force1', 'force2'\]"):
        Regressor(["mav"]).fit(two_subjects(forces, lambda own: replace(own, channels=["a", "b"])))


def test_the_windows_of_a_data_set_match_channels_by_name(tiny):
    reordered = [replace(t, subject="2", signals={"emg": t.main.pick(["ch3", "ch1", "ch2"])}) for t in tiny]
    first, second = replace(tiny, trials=[*tiny, *reordered]).windows().x.chunk(2)
    close(first, second)


@pytest.mark.parametrize("modalities", [["acc"], ["acc", "emg"], "first", "all"], ids=str)
def test_a_loaded_model_is_fitted_again_on_the_same_modalities(tiny, tmp_path, modalities):
    signals, labels = holds(tiny)
    data = Dataset.from_arrays(
        [{"emg": x, "acc": x[:2, ::2]} for x in signals], labels, {"emg": 1000, "acc": 500}
    )
    decoder = Decoder(["rms"], modalities=modalities).fit(data)
    decoder.save(tmp_path)
    again = emgtorch.load(tmp_path).fit(data)
    assert again.pipeline.front_end.describe() == decoder.pipeline.front_end.describe()


def test_a_run_is_not_continued_under_another_layout_or_protocol(tiny, train, tmp_path):
    evaluate(Decoder.preset("adaptive"), tiny, folder=tmp_path / "mine")
    for change in {"layout": "ring"}, {"set_aside": True}:
        changed = replace(tiny, protocol=replace(tiny.protocol, **change))
        with pytest.raises(EmgtorchError, match=f"whose data had another {next(iter(change))}"):
            evaluate(Decoder.preset("adaptive"), changed, folder=tmp_path / "mine")
    train("model=htd_lda")
    with pytest.raises(SystemExit, match="another layout"):
        train("model=htd_lda", "data.protocol.layout=ring")


def test_a_layout_may_be_spelt_in_any_case_and_an_unknown_one_is_refused(tiny):
    signals, labels = holds(tiny)
    for decoder, layout in (Decoder(["rms"]), "Ring"), (Decoder(["rms"], layout="RING"), None):
        decoder.fit(Dataset.from_arrays(signals, labels, 1000, layout=layout))
        assert decoder.pipeline.front_end.layout.spec == "ring"
    with pytest.raises(EmgtorchError, match="unknown layout 'rign'"):
        Decoder(["rms"]).fit(Dataset.from_arrays(signals, labels, 1000, layout="rign"))


class Centred(nn.Linear):
    def forward(self, x):
        return super().forward(x - x.mean(0))


@pytest.mark.parametrize(
    "parts",
    [
        ([lambda x: x.std(-1) / x.std()], "lda"),
        ([lambda x: x.std(-1) - x.std(-1).mean(0)], "lda"),
        ([lambda x: (x.abs() > x.abs().median()).float().mean(-1)], "lda"),
        (["rms"], lambda inputs, outputs: Centred(inputs, outputs)),
    ],
    ids=["scaled", "centred", "threshold", "head"],
)
def test_a_part_that_mixes_windows_is_refused(tiny, parts):
    with pytest.raises(EmgtorchError, match=r"mixes windows.*live decisions would differ"):
        Decoder(*parts).fit(tiny)


@pytest.mark.parametrize("feature", [lambda x: np.std(x, axis=-1), lambda x: x.astype(float).mean(-1)])
def test_a_feature_for_numpy_is_told_that_it_has_a_tensor(tiny, feature):
    with pytest.raises(EmgtorchError, match="its x is a torch tensor"):
        Decoder([feature]).fit(tiny)


def test_channels_are_matched_by_position_if_either_side_has_no_names(tiny):
    signals, labels = holds(tiny)
    named = [Recording(x, 1000, ["biceps", "triceps", "deltoid"]) for x in signals]
    on_arrays, on_names = Decoder(["htd"]).fit(signals, labels, 1000), Decoder(["htd"]).fit(named, labels)
    expected = on_arrays.predict(signals[0]).probabilities
    close(on_arrays.predict(named[0]).probabilities, expected)
    close(on_names.predict(Recording(signals[0], 1000)).probabilities, expected)
    with pytest.raises(EmgtorchError, match="needs the channels"):
        on_names.predict(Recording(signals[0], 1000, ["a", "b", "c"]))


@pytest.mark.parametrize(
    "label", [(0, 1), None, float("nan"), [0, 1], np.array([0, 1]), float("inf")], ids=str
)
def test_a_label_that_is_no_word_or_number_is_refused_by_name(tiny, label):
    signals, labels = holds(tiny)
    attempts = [
        lambda: Decoder(["rms"]).fit(signals, [label, *labels[1:]], 1000),
        lambda: Dataset.from_arrays(signals, labels, 1000, subjects=[label] * len(labels)),
        lambda: Decoder(["rms"]).fit(signals, labels, 1000).adapt(signals[:1], [label]),
    ]
    for attempt in attempts:
        with pytest.raises(EmgtorchError, match="a word or a finite number, not"):
            attempt()


def test_evaluate_keeps_what_a_subclass_has_added(tiny):
    class Seeded(Decoder):
        def __init__(self, own_seed):
            super().__init__(["htd"])
            self.own_seed = own_seed

        def fit(self, data, **options):
            return super().fit(data, **options | {"seed": self.own_seed})

    model = Seeded(7)
    assert evaluate(model, tiny).models["1"].own_seed == 7
    assert model.labels == []


def test_a_coarse_envelope_that_rests_on_its_floor_has_no_faults():
    rng = np.random.default_rng(0)
    time = np.arange(6000) / 100
    effort = np.sin(time[None] + np.arange(3)[:, None]).clip(0) ** 3
    effort[2] += 0.02
    envelope = np.round(60 * effort * rng.lognormal(0, 0.2, effort.shape)).clip(1)
    model = Regressor(["mav"]).fit([envelope[:, :4000]], [effort[:1, :4000]], 100)
    quiet = np.hstack([envelope[:, 4000:], np.ones((3, 100)), [[1] * 17 + [20, 40, 60]] * 3])
    assert set(model.predict(quiet).reasons) == {""}
    assert "far stronger" in model.predict(1e4 * quiet).reasons[20]


def test_the_envelopes_of_ninapro_db1_have_no_faults(real):
    data = emgtorch.load_dataset("ninapro", root=real / "ninapro-db1", targets="glove")
    assert not evaluate(Regressor(["mav"]), data).predictions["faulty"].any()


@pytest.mark.parametrize(
    "feature", ["mean", {"mean": {"log": True}}, lambda x: x.sum(-1)], ids=["mean", "log", "own"]
)
def test_a_feature_that_holds_only_rounding_gets_a_warning_and_no_weight(feature):
    takes = [offset + torch.randn(3, 3000) for offset in (0, 500, 0, 500)]
    with pytest.warns(EmgtorchWarning, match="leaves only rounding in (log_mean|mean|lambda), "):
        decoder = Decoder([feature, "wl"]).fit(takes, [1, 2, 1, 2], 1000)
    for model in decoder, decoder.adapt(takes[:2], [1, 2]):
        assert (model.pipeline.scoring.head.gain == 0).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("preprocess", [[], ["remove_offset"]], ids=str)
@pytest.mark.parametrize(("fs", "channels"), [(200, "ab"), (1000, "abcdefgh")])
def test_no_other_feature_is_taken_for_rounding(preprocess, fs, channels):
    front_end = FrontEnd(
        [Modality("emg", 1000, [*channels], preprocess, list(FEATURES))], Windowing(fs / 5, 100)
    )
    columns = front_end.blocks()[0].columns
    assert {columns[k].feature for k in front_end.rounding_columns} == ({"mean"} if preprocess else set())


def test_blocks_blame_no_file_for_what_the_gap_leaves():
    data = emgtorch.Dataset.from_arrays([gain * torch.randn(2, 5200) for gain in (1, 3)], [1, 2], 1000)
    result = emgtorch.evaluate(Decoder(["rms"]), data, "blocks")
    assert not [message for message in result.warnings if "shorter" in message]
    with pytest.raises(EmgtorchError, match=r"cuts the 5\.2 s of signal 1 into 40 blocks"):
        emgtorch.evaluate(Decoder(["rms"]), data, {"name": "blocks", "folds": 40})


def test_false_events_from_little_background_come_with_a_warning(gestures):
    result = emgtorch.evaluate(emgtorch.Detector.preset("gestures_dtw"), gestures, "holdout")
    assert any("too little to count false events" in message for message in result.warnings)
