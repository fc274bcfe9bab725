"""What the lines above a table's rows state: the upper row of names, the sampling rate and the sensors."""

import json

import numpy as np
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read

VALUES = np.random.default_rng(0).standard_normal((100, 4)).round(3)
ROWS = [",".join(map(str, row)) for row in VALUES]


@pytest.fixture
def write(tmp_path):
    def write_lines(*header, rows=ROWS):
        (path := tmp_path / "trial.csv").write_text("\n".join([*header, *rows]) + "\n")
        return path

    return write_lines


def rate_decision(recording):
    (decision,) = (decision for decision in recording.provenance if decision.topic == "sampling rate")
    return decision


def test_sides_over_repeated_names_need_no_warning_and_spare_the_time_columns(write):
    rows = [f"{k / 500},{a},{k / 500},{b}" for k, (a, b, *_) in enumerate(VALUES)]
    recording = read(write("Left,,Right,", "time,biceps,time,biceps", rows=rows))
    assert (recording.channels, recording.fs) == (["Left biceps", "Right biceps"], 500)


def test_upper_row_over_unique_names_is_recorded_or_warned_of(write):
    recording = read(write("arm,,leg,", "a,b,c,d"), 200)
    assert recording.channels == ["a", "b", "c", "d"]
    assert "the row above the names is not part of them: arm, leg (channel_names)" in recording.guesses
    with pytest.warns(EmgtorchWarning, match="the row above its names has fist, rest"):
        read(write("fist,fist,rest,rest", "a,b,c,d"), 200)


@pytest.mark.parametrize("line", ["Subject,Ann,,", "Date: today,Lab: 2", "Title", "# by Ann, Bob, Cy"])
def test_preamble_is_no_upper_row(write, line):
    recording = read(write(line, "emg,emg,emg,emg"), 200)
    assert recording.channels[:2] == ["emg", "emg (2)"]
    assert not any("row above" in guess for guess in recording.guesses)


@pytest.mark.parametrize(
    ("sentence", "quoted"),
    [
        ("The gain was 500. Sampling frequency was set at 2000 Hz.", "Sampling frequency was set at 2000 Hz"),
        ("Filtered at 20-450 Hz with a 50 Hz notch and sampled at 2 kHz", "sampled at 2 kHz"),
        ("Recorded at a rate of 2,000 Hz", "Recorded at a rate of 2,000 Hz"),
        ("16 bits with a 2000 Hz sampling rate", "2000 Hz sampling"),
        ("It takes 2000 samples per second", "2000 samples per second"),
    ],
)
def test_rate_in_words_is_read_with_its_source_and_yields_to_fs(write, sentence, quoted):
    recording = read(path := write(f"# {sentence}"))
    assert recording.fs == 2000
    assert rate_decision(recording)[2:5] == ("inferred", f'the preamble\'s "{quoted}"', "fs")
    assert read(path, 500).fs == 500


@pytest.mark.parametrize(
    "sentence",
    [
        "Sampled at 2000 Hz and downsampled by 4",
        "Channel A was sampled at 2000 Hz and B was sampled at 100 Hz",
        "The accelerometer was sampled at 148 Hz",
        "Abtastrate 2000 Hz",
    ],
)
def test_doubtful_rate_is_quoted_in_the_error(write, sentence):
    with pytest.raises(EmgtorchError, match=f'may be in "{sentence}"; give fs'):
        read(write(f"# {sentence}"))


@pytest.mark.parametrize(
    "lines",
    [
        ["# Recorded with a notch filter at 50 Hz"],
        ["# Recorded with 60 Hz mains"],
        ["Frequency: 50 Hz (mains)"],
        ["Frequency: 20-450 Hz"],
        ["[Notch filter]", "Frequency=50"],
        ["filter,frequency", "notch,50", ""],
    ],
)
def test_frequency_of_a_filter_or_the_mains_is_never_the_rate(write, lines):
    with pytest.raises(EmgtorchError, match="give fs"):
        read(write(*lines, "a,b,c,d"))


@pytest.mark.parametrize("names", [["time,a"], []])
@pytest.mark.filterwarnings("ignore:.*holds a clock")
def test_clock_outranks_a_sentence(write, names):
    rows = [f"{k / 500},{value}" for k, value in enumerate(VALUES[:, 0])]
    assert read(write("# It was sampled at 2000 Hz", *names, rows=rows)).fs == 500


@pytest.mark.parametrize(
    ("lines", "quoted"),
    [
        (["Frequency: 60", "Sampling rate: 2,000 Hz"], "Sampling rate: 2,000 Hz"),
        (["Interval: 0.5 ms"], "Interval: 0.5 ms"),
        (['"type","frequency"', '"record",2000', ""], "frequency: 2000"),
    ],
)
def test_stated_rate_quotes_where_it_stands(write, lines, quoted):
    recording = read(write(*lines, "a,b,c,d"))
    assert rate_decision(recording)[1:4] == ("2000 Hz", "stated", f'the preamble\'s "{quoted}"')


def write_opensignals(write, *devices):
    header = {
        f"dev{k}": {
            "position": k,
            "sampling rate": 1000,
            "sensor": sensors,
            "label": ["A1", "A2"],
            "column": ["nSeq", "A1", "A2"],
        }
        for k, sensors in enumerate(devices)
    }
    rows = [
        "\t".join(f"{k % 16}\t{a}\t{b}" for a, b in row.reshape(2, 2)[: len(devices)])
        for k, row in enumerate(VALUES)
    ]
    return write("# OpenSignals Text File Format", f"# {json.dumps(header)}", "# EndOfHeader", rows=rows)


def test_opensignals_states_each_channels_type(write):
    recording = read(write_opensignals(write, ["EMGBITREV", "RESPBIT"], ["EDABITREV", "EMGBITREV"]))
    assert_close(recording.signal, VALUES.T[[0, 3]])
    assert_close(recording.pick("eda").signal, VALUES.T[[2]])
    assert read(write_opensignals(write, ["ECG", "EMG"])).channels == ["A2"]


def test_raw_and_custom_sensors_of_opensignals_state_no_type(write):
    recording = read(write_opensignals(write, ["RAW", "CUSTOM/0.5/1.0/V"]))
    assert recording.channels == ["A1", "A2"]
    assert {decision.basis for decision in recording.provenance if "A1" in decision.channels} == {"assumed"}


def test_cut_first_row_is_refused_with_advice_that_works(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 4)).round(3)
    (path := tmp_path / "log.csv").write_text(
        "28,1.1\n" + "\n".join(",".join(map(str, row)) for row in values)
    )
    with pytest.raises(EmgtorchError, match=r"line 1 has 2 columns.*give first_line=2"):
        read(path, 200)
    assert read(path, 200, first_line=2).signal.T.tolist() == values.tolist()
