"""`read` of a pandas `DataFrame` and of MNE's `Epochs`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read

SIGNAL = np.random.default_rng(0).normal(size=(2, 600))
SECONDS = np.arange(600) / 200
CLASSES = np.repeat(["rest", "fist", "rest"], 200)


def make_frame(index=None, **columns):
    return pd.DataFrame({"left": SIGNAL[0], "right": SIGNAL[1]} | columns, index)


def make_epochs(**options):
    import mne

    raw = mne.io.RawArray(SIGNAL.copy(), mne.create_info(["a", "b"], 200, "emg"), verbose="error")
    events = np.array([[0, 0, 7], [200, 0, 3], [400, 0, 7], [550, 0, 3]])  # The last is cut off.
    return mne.Epochs(raw, events, {"rest": 7, "fist": 3}, 0, 0.995, None, verbose="error", **options)


def read_silently(source, *arguments, **options):
    with warnings.catch_warnings(action="error", category=EmgtorchWarning):
        return read(source, *arguments, **options)


def test_columns_are_channels():
    frame = make_frame()
    recording = read_silently(frame, fs=1000)
    assert_close(recording.signal, SIGNAL)
    assert (recording.channels, recording.fs, recording.source) == (["left", "right"], 1000, "the DataFrame")
    assert read(pd.DataFrame(SIGNAL.T), 1000).channels == ["ch1", "ch2"]
    frame.columns = pd.MultiIndex.from_product([["EMG"], [1, 2]])
    assert read(frame, 1000).channels == ["EMG 1", "EMG 2"]
    with pytest.raises(EmgtorchError, match="give fs"):
        read(frame)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time_ms": 1000 * SECONDS, "label": CLASSES, "Force (N)": SIGNAL[0] ** 2}, {"time_unit": "ms"}),
        ({"when": SECONDS, "what": CLASSES}, {"time_column": "when", "label_column": -1}),
        ({"gesture": pd.Categorical(CLASSES), "note": np.where(SECONDS == 1, "go", None)}, {"fs": 200}),
        ({"class": np.arange(600) // 300, "trigger": 1 * (SECONDS == 2), "subject": 4}, {"fs": 200}),
        ({"label": CLASSES, "n": SIGNAL[0] + 1}, {"fs": 200, "label_column": "none", "signal_columns": "n"}),
        ({"stamp": pd.to_datetime(1.7e9 + SECONDS, unit="s").round("ms").astype(str)}, {"channels": "r*"}),
        ({"label": np.arange(600) % 3}, {"fs": 200, "samples_per_row": 2}),
    ],
    ids=["names", "options", "categories", "markers", "no labels", "textual times", "windows"],
)
def test_frame_is_read_like_its_file(tmp_path, columns, options):
    frame = make_frame(**columns)
    frame.to_csv(tmp_path / "a.csv", index=False)
    expected = read(tmp_path / "a.csv", **options)
    recording = read(frame, **options)
    assert_close(recording.signal, expected.signal)
    assert recording.fs == 200
    for name in "channels", "units", "events":
        assert getattr(recording, name) == getattr(expected, name)
    assert np.array_equal(recording.labels, expected.labels)
    assert [other.channels for other in recording.others] == [other.channels for other in expected.others]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(SECONDS),
        pd.Index(5 * np.arange(600), name="Time (ms)"),
        pd.to_timedelta(SECONDS, "s"),
        pd.date_range("2024-05-01", periods=600, freq="5ms", tz="UTC"),
        pd.MultiIndex.from_product([["S1"], SECONDS], names=["subject", "time"]),
    ],
    ids=["floats", "named", "durations", "dates", "level"],
)
def test_index_gives_the_rate_and_the_gaps(index):
    frame = make_frame(index, label=CLASSES).drop(index[300:320])
    with pytest.warns(EmgtorchWarning, match="20 lost samples"):
        recording = read(frame, label_column=-1)
    assert_close(recording.signal, np.where((SECONDS >= 1.5) & (SECONDS < 1.6), np.nan, SIGNAL))
    assert (recording.fs, recording.labels.tolist()) == (200, CLASSES.tolist())
    assert recording.provenance[0].reason == "inferred from the times in the index"
    assert read_silently(frame, 1000, time_column="none").signal.shape == (2, 580)


def test_time_column_outranks_the_index_unless_an_option_names_that():
    frame = make_frame(pd.Index(2 * SECONDS, name="device"), logged=pd.to_timedelta(SECONDS, "s"))
    frame["date"] = pd.Timestamp("2024-05-01")
    recording = read_silently(frame)
    assert recording.fs == 200
    assert [guess for guess in recording.guesses if "holds the time" in guess] == [
        "column 3 (logged) holds the time, inferred from the header (time_column)"
    ]
    assert read_silently(frame, time_column="device").fs == 100
    assert read(make_frame(pd.Index(CLASSES, name="cue")), 200, label_column="cue").labels[200] == "fist"


def test_missing_values_of_any_dtype_are_nan():
    counts = np.round(100 * SIGNAL)
    frame = make_frame(left=pd.array(counts[0], "Int64"), right=counts[1].astype(object))
    frame.iloc[5] = None
    counts[:, 5] = np.nan
    with pytest.warns(EmgtorchWarning, match="2 missing values"):
        assert_close(read(frame, 200).signal, counts)


def test_wide_frame_is_still_an_array_of_channels_by_time():
    wide = pd.DataFrame(SIGNAL, ["left", "right"])
    recording = read_silently(wide, 200)
    assert_close(recording.signal, SIGNAL)
    assert recording.channels == ["ch1", "ch2"]
    assert "each row is a channel (transposed)" in recording.guesses
    assert read(wide, 200, transposed=True).channels == ["left", "right"]
    short = pd.DataFrame(SIGNAL.reshape(30, 40)).add_prefix("EMG")
    with pytest.warns(EmgtorchWarning, match="give transposed=False"):
        read(short, 200)
    assert read(short, 200, transposed=False).signal.shape == (40, 30)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (make_frame(), {"separator": ";", "variable": "a"}, "leave out variable and separator"),
        (make_frame(), {"block": 2}, "no block 2"),
        (make_frame(), {"label_column": "cue"}, "no column is 'cue'"),
        (make_frame(pd.to_timedelta(SECONDS, "s")), {"time_unit": "ms"}, "leave out time_unit"),
        (make_frame(z=1j * SIGNAL[0]), {}, r"column 3 \(z\) holds complex"),
        (make_frame()[:0], {}, "no samples"),
    ],
)
def test_what_does_not_apply_to_a_frame_is_refused_by_name(frame, options, message):
    with pytest.raises(EmgtorchError, match=message):
        read(frame, 200, **options)


@pytest.mark.parametrize("preload", [True, False])
def test_block_chooses_an_epoch_with_its_event_name(preload):
    epochs = make_epochs(preload=preload)
    with pytest.raises(EmgtorchError, match="3 trials; choose one with block"):
        read(epochs)
    recording = read_silently(epochs, block=2)
    assert_close(recording.signal, SIGNAL[:, 200:400])
    assert (recording.fs, recording.channels) == (200, ["a", "b"])
    assert (recording.labels.tolist(), recording.events) == (["fist"] * 200, [(0, 1, "fist")])
    assert len(epochs.events) == (3 if preload else 4)  # The user's object keeps its bad epoch.


def test_options_for_epochs():
    epochs = make_epochs(preload=True, metadata=pd.DataFrame({"load": [5, 10, 15, 20]}))
    assert read(epochs, block=3, label_column="load").labels[0] == "15"
    assert read(epochs, block=3, label_column="none").labels is None
    for options, message in [
        ({"label_column": "cue"}, r"its metadata has the columns \['load'\]"),
        ({"time_column": 0}, "leave out time_column"),
        ({"fs": 1000}, "it states 200 Hz"),
    ]:
        with pytest.raises(EmgtorchError, match=message):
            read(epochs, block=1, **options)
    with pytest.raises(EmgtorchError, match="all its epochs were dropped"):
        read(make_epochs(reject={"emg": 1e-3}))


def test_raw_is_read_despite_options_for_files():
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(SIGNAL, mne.create_info(len(SIGNAL), 200, "emg"), verbose="error")
    with pytest.warns(EmgtorchWarning, match="leave out encoding and block"):
        assert read(raw, encoding="utf-8", block=2).signal.shape == SIGNAL.shape
