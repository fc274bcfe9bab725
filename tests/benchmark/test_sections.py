"""The benchmark's sections, on a few simulated windows and without the baselines. No test asserts a speed."""

import pytest
import torch

from emgtorch import Decoder
from emgtorch.benchmark import (
    baselines,
    end_to_end,
    features,
    fits,
    gradients,
    latency,
    live_delay,
    peak,
    reading,
)
from emgtorch.benchmark.timing import Bench


@pytest.fixture
def bench(tiny, monkeypatch):
    """A `Bench` with tiny simulated data, in which no baseline library appears to be installed."""
    windows = Bench.windows
    monkeypatch.setattr(Bench, "dataset", lambda _, name: tiny if name == "3dc" else None)
    monkeypatch.setattr(
        Bench, "windows", lambda self, n_windows, *args: windows(self, min(n_windows, 6), *args)
    )
    monkeypatch.setattr(baselines, "is_installed", lambda *names: False)
    monkeypatch.setattr(baselines, "libemg_extractor", lambda: None)
    return Bench(None, torch.device("cpu"), 1)


def test_features_are_compared_with_each_other_without_baselines(bench):
    assert [row[:2] for row in features.features(bench)] == [("fuzzy entropy", "sample entropy")]
    assert not [*features.each_feature(bench), *end_to_end.job(bench)]


def test_gradients_are_compared_with_the_forward_pass(bench):
    rows = list(gradients.gradients(bench))
    assert [row.against for row in rows] == [*["forward alone"] * 4, "htd", "plain torch with eigh"]


def test_the_likelihood_is_as_high_as_that_of_arch(bench, monkeypatch):
    monkeypatch.setattr(baselines, "is_installed", lambda *names: True)
    assert [row.result for row in fits.likelihood(bench, n_windows=6)] == ["100.00% as high"] * 3


def test_standard_errors_are_timed_against_arch_if_it_is_installed(bench, monkeypatch):
    assert not list(fits.standard_errors(bench))
    monkeypatch.setattr(baselines, "is_installed", lambda *names: True)
    assert [row.against for row in fits.standard_errors(bench)] == ["arch"] * 2


def test_each_kernel_is_compared_with_the_peak_flop_rate(bench, monkeypatch):
    monkeypatch.setattr(peak, "_FLOATS_IN_MEMORY", 1000)
    assert [row.result.endswith("% of the peak") for row in peak.peak(bench)] == [True] * 6


def test_each_timed_push_gives_one_decision(tiny):
    push = latency._make_push(tiny, Decoder(["rms"]))
    assert [len(push(k).labels) for k in range(4)] == [0, 1, 1, 1]


def test_live_delay_reports_its_number_of_decisions(bench, monkeypatch):
    pytest.importorskip("pylsl")
    monkeypatch.setattr(live_delay, "_DECISIONS_PER_REPEAT", 5)
    (row,) = live_delay.live(bench)
    assert int(row.detail.split()[-2]) >= 5


def test_the_command_writes_its_table(command, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_ROWS", 500)
    assert (
        "Simulated data" in command("benchmark", "--repeats", 1, "--only", "reading", "-o", "speed.csv").out
    )
    assert "reading a CSV file,pandas.read_csv" in (tmp_path / "speed.csv").read_text(encoding="utf-8")
