"""Choosing a table's columns by the names that messages print, and finding its time column."""

import numpy as np
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read

SIGNAL = np.random.default_rng(0).standard_normal((200, 3)).round(3)
TIMES = np.arange(200) / 500
LABELS = np.repeat([1, 2], 100)
REPETITIONS = np.repeat([1, 2, 3, 4], 50)


@pytest.fixture
def write(tmp_path):
    def write_columns(*columns, header=""):
        path = tmp_path / "trial.csv"
        np.savetxt(path, np.column_stack(columns), "%g", ",", header=header, comments="", encoding="utf-8")
        return path

    return write_columns


@pytest.mark.filterwarnings("ignore:.*left out of the signal")
@pytest.mark.parametrize("leading", [[], [TIMES]])
def test_label_column_takes_the_default_name_that_a_warning_prints(write, leading):
    path = write(*leading, SIGNAL, LABELS, REPETITIONS)
    with pytest.warns(EmgtorchWarning, match="ch4.*ch5"):
        read(path, 500)
    recording = read(path, 500, label_column="ch4", signal_columns="ch5")
    assert recording.channels == ["ch1", "ch2", "ch3", "ch5"]
    assert list(recording.labels) == list(LABELS)
    assert_close(recording.signal[:3], SIGNAL.T)


def test_choosing_a_default_name_does_not_renumber_the_other_columns(write):
    recording = read(write(LABELS, TIMES, SIGNAL), label_column="ch1", time_column="ch2")
    assert (recording.channels, recording.fs) == (["ch3", "ch4", "ch5"], 500)
    assert list(recording.labels) == list(LABELS)


def test_clock_after_a_column_of_text_takes_no_channel_number(tmp_path):
    (path := tmp_path / "trial.csv").write_text(
        "".join(f"rest,{t},{a}\n" for t, a in zip(TIMES, SIGNAL[:, 0], strict=True))
    )
    with pytest.warns(EmgtorchWarning, match="column 2 holds a clock"):
        assert read(path).channels == ["ch1"]
    assert read(path, time_column="column 2").channels == ["ch1"]


@pytest.mark.parametrize("key", ["column 4", "column 4 (a)", "a (2)"])
def test_column_is_found_by_its_position_or_unique_name_as_printed(write, key):
    recording = read(write(SIGNAL, LABELS, header="a,b,c,a"), 500, label_column=key)
    assert list(recording.labels) == list(LABELS)


@pytest.mark.parametrize("option", ["label_column", "time_column", "signal_columns"])
def test_error_says_how_columns_are_counted_and_named(write, option):
    path = write(SIGNAL, LABELS)
    with pytest.raises(EmgtorchError, match="4 columns, and counting starts at 0, so the last is 3"):
        read(path, 500, **{option: 4})
    with pytest.raises(EmgtorchError, match=r"no column is 'ch5'; it has \['ch1', 'ch2', 'ch3', 'ch4'\]"):
        read(path, 500, **{option: "ch5"})


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ((TIMES, SIGNAL), "Amser,a,b,c"),
        ((SIGNAL, TIMES * 1000), "a,b,c,Czas"),
        ((SIGNAL, TIMES * 1000), "a,b,c,Amser (ms)"),
    ],
)
def test_time_column_in_another_language_needs_no_warning(write, columns, header):
    recording = read(write(*columns, header=header))
    assert (recording.channels, recording.fs) == (["a", "b", "c"], 500)
    assert any("holds the time, inferred from the values" in guess for guess in recording.guesses)


def test_foreign_word_for_time_needs_the_values_of_a_clock(write):
    assert read(write(SIGNAL, header="tid,b,c"), 500).channels == ["tid", "b", "c"]


def test_rising_integers_under_an_unknown_name_still_get_a_warning(write):
    with pytest.warns(EmgtorchWarning, match="Nr"):
        read(write(TIMES * 2000, SIGNAL, header="Nr,a,b,c"), 250)
