import struct

import numpy as np
import pytest
from conftest import close

from emgtorch import EmgtorchWarning, read


def chunk(tag, content):
    return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content


def stream(number, name, kind, fs, stamps, values):
    is_text = isinstance(values[0], str)
    info = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>1</channel_count>"
        f"<nominal_srate>{fs}</nominal_srate>"
        f"<channel_format>{'string' if is_text else 'double64'}</channel_format></info>"
    )
    cells = [b"\x01" + bytes([len(v)]) + v.encode() if is_text else struct.pack("<d", v) for v in values]
    samples = b"".join(b"\x08" + struct.pack("<d", t) + cell for t, cell in zip(stamps, cells, strict=True))
    identity = struct.pack("<I", number)
    return chunk(2, identity + info.encode()) + chunk(
        3, identity + b"\x04" + struct.pack("<I", len(stamps)) + samples
    )


def written(folder, *streams):
    body = b"".join(stream(number, *parts) for number, parts in enumerate(streams, 1))
    (path := folder / "a.xdf").write_bytes(b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + body)
    return path


def test_streams_share_the_clock_of_the_emg_and_keep_its_dropout(tmp_path):
    """Each sample's value is the time at which it was taken."""
    emg = 100 + np.r_[0:1000, 1500:3000] / 500
    eeg = 98.5 + np.arange(9000) / 1000
    late = 102 + np.arange(300) / 100
    path = written(
        tmp_path,
        ("amplifier", "EEG", 1000, eeg, eeg),
        ("band", "EMG", 500, emg, emg),
        ("scale", "Force", 100, late, late),
        ("cues", "Markers", 0, [101.0, 104.0], ["grip", "rest"]),
    )
    with pytest.warns(EmgtorchWarning, match="500 lost samples"):
        recording = read(path)
    expected = 100 + np.arange(3000) / 500
    expected[1000:1500] = np.nan
    close(recording.signal[0], expected)
    assert [(event.time, event.label) for event in recording.events] == [(1.0, "grip"), (4.0, "rest")]
    amplifier, scale = recording.others
    close(amplifier.signal[0], 100 + np.arange(6000) / 1000)
    close(scale.signal[0], np.r_[[np.nan] * 200, late, [np.nan] * 100])
    with pytest.warns(EmgtorchWarning):
        assert read(path, variable="amplifier").signal.shape == (1, 9000)


def test_jitter_is_no_dropout_and_numbers_at_no_rate_are_no_events(tmp_path):
    random = np.random.default_rng(0)
    stamps = np.sort(np.arange(2000) / 500 + random.uniform(0, 0.004, 2000))
    glove = np.sort(random.uniform(0, 4, 200))
    path = written(tmp_path, ("band", "EMG", 500, stamps, np.sin(stamps)), ("glove", "", 0, glove, glove))
    with pytest.warns(EmgtorchWarning, match="glove has no fixed rate"):
        recording = read(path)
    close(recording.signal[0], np.sin(stamps))
    assert not recording.events
    assert recording.others[0].channels == ["glove 1"]
