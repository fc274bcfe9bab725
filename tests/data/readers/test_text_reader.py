"""The generic reader of delimited text: dialects, encodings, headers, and errors for damaged files."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

from emgtorch import EmgtorchError, EmgtorchWarning, read

VALUES = np.random.default_rng(0).standard_normal((60, 3)).round(4)
NAMES = ["biceps", "tríceps", "EMG 3"]


def make_lines(separator=",", decimal=".", time=True, label=False, header=True):
    """Return the lines of a table of `VALUES` at 2000 Hz, with optional time, label and header."""
    rows = [["time"] * time + NAMES + ["label"] * label] * header
    for k, row in enumerate(VALUES):
        numbers = [f"{value:.4f}".replace(".", decimal) for value in [k / 2000] * time + list(row)]
        rows.append(numbers + ["rest" if k < 30 else "NA"] * label)
    return [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in rows]


def write_lines(folder, lines, encoding="utf-8", end="\n"):
    (path := folder / "trial.csv").write_bytes((end.join(lines) + end).encode(encoding))
    return path


@settings(max_examples=300)
@given(
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from(
        [[], ["# made by a device"], ["Subject: 12", "Date: 2020-01-01", ""], ["Session 3 export", ""]]
    ),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_common_variations_give_the_same_recording(tmp_path_factory, dialect, encoding, end, preamble, flags):
    time, label, header, trailing, blank = flags
    lines = [line + dialect[0] * trailing for line in make_lines(*dialect, time, label, header)]
    path = write_lines(
        tmp_path_factory.getbasetemp(),
        (preamble if header else preamble[:1][: "#" in str(preamble)]) + lines + [""] * blank,
        encoding,
        end,
    )
    recording = read(path, None if time else 2000)
    assert_close(recording.signal, VALUES.T)
    assert recording.fs == 2000
    assert recording.channels == (NAMES if header else ["ch1", "ch2", "ch3"])
    assert recording.labels is None if not label else list(recording.labels) == ["rest"] * 30 + ["NA"] * 30


@settings(max_examples=200)
@given(st.integers(1, 60), st.sampled_from(["drop", "add", "word", "join"]), st.integers(0, 3))
def test_error_names_the_damaged_line(tmp_path_factory, row, damage, column):
    lines = make_lines()
    cells = lines[row].split(",")
    replacements = {"drop": [], "add": ["1.5", "2.5"], "word": ["oops"], "join": ["1.2.3"]}
    cells[column : column + 1] = replacements[damage]
    lines[row] = ",".join(cells)
    with pytest.raises(EmgtorchError, match=rf"trial\.csv: .*line {row + 1}\b"):
        read(write_lines(tmp_path_factory.getbasetemp(), lines))


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, 1800), st.binary(max_size=3), st.integers(0, 40)), min_size=1, max_size=4
    )
)
def test_random_damage_raises_only_specific_errors(tmp_path_factory, edits):
    path = write_lines(tmp_path_factory.getbasetemp(), make_lines(label=True))
    raw = path.read_bytes()
    for offset, insert, n_deleted in edits:
        raw = raw[:offset] + insert + raw[offset + n_deleted :]
    path.write_bytes(raw)
    with warnings.catch_warnings(action="ignore"):
        try:
            assert read(path, 2000).signal.shape[1] >= 45
        except EmgtorchError as error:
            assert "trial.csv" in str(error)
            assert "cannot be read" not in str(error)


def test_truncation_gaps_and_missing_values(tmp_path):
    path = write_lines(tmp_path, make_lines())
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(EmgtorchError, match=r"line 61 .* cut off"):
        read(path)
    with pytest.warns(EmgtorchWarning, match="line 21; 5 lost samples"):
        signal = read(write_lines(tmp_path, make_lines()[:20] + make_lines()[25:])).signal
    assert signal.shape == (3, 60)
    assert signal[:, 19:24].isnan().all()
    with pytest.warns(EmgtorchWarning, match="1 missing value, from line 3"):
        assert read(write_lines(tmp_path, ["a,b", "1,2", "3,", "5,6"]), 100).signal[1, 1].isnan()
    with pytest.raises(EmgtorchError, match="does not advance at line 62"):
        read(write_lines(tmp_path, make_lines() + make_lines()[1:]))


def test_sampling_rate_size_limit_and_channel_selection(tmp_path):
    with pytest.raises(EmgtorchError, match="give fs"):
        read(write_lines(tmp_path, make_lines(time=False)))
    path = write_lines(tmp_path, ["Sampling rate: 2000 Hz", *make_lines(time=False)])
    assert read(path, channels=["emg*", "biceps"]).channels == ["EMG 3", "biceps"]
    for options, message in [
        ({"fs": 1000}, "states 2000 Hz"),
        ({"channels": "x"}, "it has biceps"),
        ({"max_megabytes": 1e-4}, "limit"),
    ]:
        with pytest.raises(EmgtorchError, match=message):
            read(path, **options)


def test_units_counters_and_one_column(tmp_path):
    rows = [f"{k + 1}\t{k / 2}\t{a}\t{b}" for k, (a, b, _) in enumerate(VALUES)]
    recording = read(write_lines(tmp_path, ["Sample\tTime\tA\tB", "\tms\tmV\tµV", *rows]))
    assert (recording.channels, recording.units, recording.fs) == (["A", "B"], ["mV", "µV"], 2000)
    assert_close(
        read(write_lines(tmp_path, [f"{a:.4f}".replace(".", ",") for a in VALUES[:, 0]]), 500).signal,
        VALUES[:, :1].T,
    )
    integer_pairs = write_lines(tmp_path, [f"{k % 7 - 3},{k % 5 + 10}" for k in range(40)])
    assert read(integer_pairs, 500).signal.shape == (2, 40)


def test_vicon_and_noraxon_layouts(tmp_path):
    devices = [f"{k // 10 + 1},{k % 10},{a},{b}" for k, (a, b, _) in enumerate(VALUES)]
    markers = [f"{k + 1},0,1.5,2.5,3.5" for k in range(6)]
    head = ["Devices", "1000", ",,Sensor - Voltage,", "Frame,Sub Frame,EMG1,EMG2", ",,V,V"]
    tail = ["", "Trajectories", "100", ",,Wrist,,", "Frame,Sub Frame,X,Y,Z", ",,mm,mm,mm", *markers]
    vicon = read(write_lines(tmp_path, head + devices + tail))
    assert_close(vicon.signal, VALUES.T[:2])
    assert (vicon.fs, vicon.units) == (1000, ["V", "V"])
    assert (vicon.others[0].fs, vicon.others[0].channels) == (100, ["X", "Y", "Z"])

    head = [
        '"type","begin_time","frequency","count"',
        '"record",0.0,1500.0,60',
        "",
        '"time","Activity","Marker","BICEPS (uV)"',
    ]
    rows = [f'{k / 1500:.5f},"",{"go" if k == 30 else ""},{a}' for k, a in enumerate(VALUES[:, 0])]
    noraxon = read(write_lines(tmp_path, head + rows))
    assert_close(noraxon.signal, VALUES.T[:1])
    assert (noraxon.fs, noraxon.units) == (1500, ["uV"])
    assert (noraxon.events[0].time, noraxon.events[0].label) == (0.02, "go")


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "бицепс"), ("gbk", "肱二头肌"), ("cp932", "上腕二頭筋"), ("cp949", "이두근")],
)
def test_other_code_pages_warn_unless_the_encoding_is_given(tmp_path, encoding, name):
    path = write_lines(tmp_path, [line.replace("tríceps", name) for line in make_lines()], encoding)
    with pytest.warns(EmgtorchWarning, match="line 1 look garbled"):
        assert_close(read(path, channels="*").signal, VALUES.T)
    assert read(path, channels="*", encoding=encoding).channels[1] == name
    with pytest.raises(EmgtorchError, match="line 1 is not utf-8"):
        read(path, encoding="utf-8")
    with pytest.raises(EmgtorchError, match="not a text encoding"):
        read(path, encoding="latin-99")


def test_combining_accents_are_normalised(tmp_path):
    assert (
        read(write_lines(tmp_path, [line.replace("í", "i\u0301") for line in make_lines()])).channels == NAMES
    )


def test_row_counter_is_not_a_signal(tmp_path):
    lines = [f"{k or 'Zeile'},{line}" for k, line in enumerate(make_lines())]
    with pytest.warns(EmgtorchWarning, match=r"Zeile holds a counter"):
        assert read(write_lines(tmp_path, lines)).channels == NAMES


def test_time_column_is_found_under_a_name_in_any_language(tmp_path):
    recording = read(write_lines(tmp_path, [line.replace("time", "Время") for line in make_lines()]))
    assert recording.fs == 2000
    assert recording.channels == NAMES


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_parallel_parsing_gives_the_same_result(tmp_path, monkeypatch, threads):
    monkeypatch.setattr("emgtorch.data.readers.tables.cells._MIN_BYTES_PER_THREAD", 100)
    monkeypatch.setattr("torch.get_num_threads", lambda: threads)
    lines = make_lines(label=True)
    recording = read(write_lines(tmp_path, lines))
    assert_close(recording.signal, VALUES.T)
    assert list(recording.labels) == ["rest"] * 30 + ["NA"] * 30
    for row in range(1, 61, 3):
        with pytest.raises(EmgtorchError, match=f"line {row + 1} has 6 columns"):
            read(write_lines(tmp_path, [line + ",1" * (k == row) for k, line in enumerate(lines)]))


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("index", [None, range(3), NAMES])
@pytest.mark.parametrize("dialect", [",.", ";,"])
def test_one_channel_per_row(tmp_path, header, index, dialect):
    text = pd.DataFrame(VALUES.T, index).to_csv(
        header=header, index=index is not None, sep=dialect[0], decimal=dialect[1]
    )
    with pytest.warns(EmgtorchWarning, match="each row is read as a channel"):
        recording = read(write_lines(tmp_path, ["# sampling rate: 500 Hz", text]))
    assert_close(recording.signal, VALUES.T)
    assert recording.fs == 500
    assert (recording.channels == NAMES) == (index is NAMES)
    with pytest.raises(EmgtorchError, match="columns"):
        read(write_lines(tmp_path, [text[:-30]]), 500)


def test_single_column_with_a_pandas_index(tmp_path):
    assert_close(read(write_lines(tmp_path, [pd.DataFrame(VALUES[:, 0]).to_csv()]), 500).signal, VALUES.T[:1])


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?"])
@pytest.mark.parametrize("row", [1, 30])
def test_spreadsheet_error_in_the_first_column_is_not_a_comment(tmp_path, error, row):
    lines = make_lines(time=False)
    lines[row] = error + lines[row][lines[row].index(",") :]
    with pytest.raises(EmgtorchError, match=f"line {row + 1}, column 1: '{error[:4]}"):
        read(write_lines(tmp_path, lines), 2000)
