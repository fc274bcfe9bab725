"""Each subject is scaled to their own maximal voluntary contraction (MVC), in a model of several."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import assert_close

import emgtorch
from emgtorch import Decoder, EmgtorchError
from emgtorch.data.background import Background

pytestmark = pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
GAINS = {"A": [1, 1, 1], "B": [30, 0.1, 4], "C": [0.2, 8, 0.05]}


def amplified(trial, subject):
    signal = trial.main.signal * torch.tensor(GAINS[subject])[:, None]
    return replace(trial, signals={"emg": replace(trial.main, signal=signal)}, subject=subject)


@pytest.fixture(scope="module")
def equal_gains():
    data = emgtorch.load_dataset(
        "simulated", subjects=[1, 2, 3], classes=3, channels=3, repetitions=4, hold_ms=1200, fs=1000
    )
    names = dict(zip(data.subjects, GAINS, strict=True))
    return replace(data, trials=[replace(trial, subject=names[trial.subject]) for trial in data])


@pytest.fixture
def people(tiny, equal_gains, tmp_path):
    """The same subjects with `GAINS`. Each one's MVC file is one recording with their gains."""
    for subject in GAINS:
        np.save(tmp_path / f"{subject}.npy", amplified(tiny.trials[4], subject).main.signal.numpy())
    return replace(equal_gains, trials=[amplified(trial, trial.subject) for trial in equal_gains])


@pytest.fixture
def steps(tmp_path):
    return [{"mvc": {"recordings": tmp_path / "{subject}.npy", "window_ms": 300}}]


@pytest.fixture
def one_mvc(tmp_path):
    return [{"mvc": {"recordings": tmp_path / "A.npy", "window_ms": 300}}]


def test_pooled_model_equals_one_fitted_on_equal_gains(tiny, people, steps, equal_gains, one_mvc, tmp_path):
    expected = Decoder(["mav"], preprocess=one_mvc).fit(equal_gains).predict(tiny.trials[7].main)
    Decoder(["mav"], preprocess=steps).fit(people).save(tmp_path / "model")
    model = emgtorch.load(tmp_path / "model").with_mvc(tmp_path / "C.npy")
    actual = model.predict(amplified(tiny.trials[7], "C").main)
    assert_close(actual.probabilities, expected.probabilities, 1e-3)


def test_pooled_model_needs_the_persons_mvc(people, steps, tmp_path):
    model = Decoder(["mav"], preprocess=steps).fit(people)
    for use in (
        lambda: model.predict(people.trials[0].main),
        model.stream,
        model.as_module,
        lambda: model.adapt(people.select(subjects="A")),
        lambda: model.export(tmp_path / "out"),
    ):
        with pytest.raises(EmgtorchError, match="each scaled to their own MVC"):
            use()
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [["A", "B"], ["A", "B", "C"]])
@pytest.mark.parametrize("adapt", ["none", "labelled"])
def test_held_out_subject_is_scaled_to_their_own_mvc(people, steps, equal_gains, one_mvc, subjects, adapt):
    def accuracies(preprocess, data):
        model = Decoder(["mav"], preprocess=preprocess)
        result = emgtorch.evaluate(model, data.select(subjects=subjects), split="subject", adapt=adapt)
        return [subject.scores["accuracy"] for subject in result.summary.subjects.values()]

    assert accuracies(steps, people) == pytest.approx(accuracies(one_mvc, equal_gains), abs=0.005)


@pytest.mark.slow
def test_data_module_scales_each_subject_to_their_own_mvc(people, steps, equal_gains, one_mvc):
    def windows(preprocess, data):
        module = emgtorch.DataModule(data, "holdout", preprocess=preprocess)
        module.setup("test")
        return torch.cat([batch[0] for batch in module.test_dataloader()])

    assert_close(windows(steps, people), windows(one_mvc, equal_gains), 1e-4)


def test_levels_can_be_given_by_subject(people):
    steps = [{"mvc": {"levels": GAINS}}]
    model = Decoder(["mav"], preprocess=steps).fit(people.select(subjects="B"))
    assert model.pipeline.front_end.modalities[0].preprocessing.specs == [{"mvc": {"levels": GAINS["B"]}}]
    with pytest.raises(EmgtorchError, match="and not for 'B'"):
        Decoder(["mav"], preprocess=[{"mvc": {"levels": {"A": GAINS["A"]}}}]).fit(people)


def test_background_is_refused_as_it_has_no_subject(people, steps):
    data = replace(people, background=Background([people.trials[0].main]))
    with pytest.raises(EmgtorchError, match="background recording has no subject"):
        emgtorch.Detector(preprocess=steps).fit(data)


@pytest.mark.slow
def test_run_of_an_older_release_is_resumed_with_a_warning(people, tmp_path):
    model = Decoder(["mav"], preprocess=[{"mvc": {"recordings": str(tmp_path / "{subject}.npy")}}])
    data = people.select(subjects="A")
    for _ in range(2):
        emgtorch.evaluate(model, data, folder=tmp_path / "run")
    (file,) = (tmp_path / "run/subjects").glob("*.json")
    record = json.loads(file.read_text(encoding="utf-8"))
    del record["protocol"]["preprocessing_revision"]
    file.write_text(json.dumps(record), encoding="utf-8")
    with pytest.warns(emgtorch.EmgtorchWarning, match="could compute the MVC wrongly"):
        emgtorch.evaluate(model, data, folder=tmp_path / "run")


@pytest.mark.slow
def test_fine_tuning_warns_if_the_mvc_is_measured_over_another_window(people, tmp_path):
    def make_model(window_ms, **options):
        steps = [{"mvc": {"recordings": tmp_path / "A.npy", "window_ms": window_ms}}]
        return Decoder(["mav"], {"mlp": {"epochs": 1}}, preprocess=steps, calibrate=False, **options)

    pretrained = make_model(300).fit(people.select(subjects="A"))
    with pytest.warns(emgtorch.EmgtorchWarning, match="over 300 ms, and this model over 100 ms"):
        make_model(100, start_from=pretrained).fit(people.select(subjects="B"))
