"""The MATLAB exports of LabChart, Biopac, Qualisys and Shimmer, written from their descriptions."""

import numpy as np
import pytest
from conftest import assert_close
from mat_files import VERSIONS, CharMatrix, make_noise, read_silently, write_mat

from emgtorch import EmgtorchError, EmgtorchWarning, read

both_versions = pytest.mark.parametrize("version", VERSIONS)
SIGNAL = make_noise(4)


def make_labchart(blocks, titles, rates, unit_numbers):
    """Pack `blocks[block][channel]`, where None is an empty channel, as LabChart does."""
    starts, ends = np.full((2, len(titles), len(blocks)), -1.0)
    data = []
    for block, channels in enumerate(blocks):
        for k, values in enumerate(channels):
            if values is not None:
                starts[k, block], ends[k, block] = len(data) + 1, len(data) + len(values)
                data += values.tolist()
    return {
        "data": np.array(data),
        "datastart": starts,
        "dataend": ends,
        "titles": CharMatrix(titles),
        "samplerate": np.where(starts > 0, np.array(rates, float)[:, None], 0),
        "unittext": CharMatrix(["V", "N", "mV"]),
        "unittextmap": np.where(starts > 0, np.array(unit_numbers, float)[:, None], -1),
        "tickrate": np.full((len(blocks), 1), float(max(rates))),
    }


TITLES = ["EMG soleus", "EMG tibialis", "Force"]
ONE_BLOCK = make_labchart([SIGNAL[:3]], TITLES, [2000] * 3, [1, 1, 2])
TWO_BLOCKS = make_labchart(
    [[SIGNAL[0], SIGNAL[1], SIGNAL[2, :30]], [None, SIGNAL[3, :200], SIGNAL[2, :20]]],
    TITLES,
    [2000, 2000, 200],
    [1, 3, 2],
) | {
    "com": np.array([[-1, 1, 100, 1, 2], [2, 2, 150, 1, 1], [-1, 2, 50, 1, 2]], float),
    "comtext": CharMatrix(["relax", "grip"]),
}


@pytest.mark.parametrize("version", ["4", *VERSIONS])
@pytest.mark.parametrize("options", [{}, {"variable": "data", "fs": 2000, "block": 1}])
def test_labchart_channels_are_cut_from_one_vector(tmp_path, version, options):
    recording = read_silently(write_mat(tmp_path, ONE_BLOCK, version), **options)
    assert (recording.channels, recording.units, recording.fs) == (TITLES[:2], ["V", "V"], 2000)
    assert_close(recording.signal, SIGNAL[:2])
    assert [(other.channels, other.units) for other in recording.others] == [(["Force"], ["N"])]


@both_versions
def test_labchart_block_has_its_own_channels_rates_and_comments(tmp_path, version):
    path = write_mat(tmp_path, TWO_BLOCKS, version)
    with pytest.raises(EmgtorchError, match="holds 2 blocks"):
        read(path)
    assert read_silently(path, block=1).events == [(0.05, 0, "grip")]
    second = read_silently(path, block=2)
    assert (second.channels, second.units) == (["EMG tibialis"], ["mV"])
    assert_close(second.signal, SIGNAL[3:, :200])
    assert second.events == [(0.025, 0, "grip"), (0.075, 0, "relax")]
    assert any("EMG soleus is left out" in guess for guess in second.guesses)
    force = read_silently(path, block=2, channels="Force")
    assert force.fs == 200
    assert_close(force.signal, SIGNAL[2:3, :20])


@both_versions
def test_labchart_blocks_of_one_channel_are_not_taken_for_channels(tmp_path, version):
    export = make_labchart([[SIGNAL[0]], [None], [SIGNAL[1]]], ["EMG"], [1000], [3])
    export |= {"com": np.array([[1.0, 3, 20, 1, 1]]), "comtext": "go", "tickrate": np.array([1e3, 1e3, 2e3])}
    recording = read_silently(write_mat(tmp_path, export, version), block=2)
    assert_close(recording.signal, SIGNAL[1:2])
    assert recording.events == [(0.01, 0, "go")]


@both_versions
def test_labchart_16_bit_samples_are_scaled(tmp_path, version):
    counts = (SIGNAL[:2] * 300).clip(-32768, 32767).astype("i2")
    export = make_labchart([counts], TITLES[:2], [1000] * 2, [1, 1])
    export["data"] = export["data"].astype("i2")
    export |= {"scaleoffset": np.array([[30000], [-7]], "i2"), "scaleunits": np.array([[1e-4], [2e-3]])}
    expected = (counts + np.array([[30000.0], [-7]])) * [[1e-4], [2e-3]]
    assert_close(read_silently(write_mat(tmp_path, export, version)).signal, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": ONE_BLOCK["data"][:-1]}, r"Force should be data\(601:900\), but data has 899"),
        ({"titles": CharMatrix(TITLES[:2])}, "does not fit its 2 titles"),
        ({"samplerate": np.ones(2)}, "samplerate has 2 values"),
    ],
)
def test_inconsistent_labchart_export_is_refused(tmp_path, change, message):
    with pytest.raises(EmgtorchError, match=message):
        read(write_mat(tmp_path, ONE_BLOCK | change))


BIOPAC = {
    "data": SIGNAL[:3].T,
    "labels": CharMatrix(["EMG flexor", "EMG extensor", "Clench force"]),
    "units": CharMatrix(["mV", "mV", "kg"]),
    "isi": 0.5,
    "isi_units": "ms",
    "start_sample": 0.0,
}


@both_versions
@pytest.mark.parametrize("options", [{}, {"variable": "data", "fs": 2000, "block": 1}])
def test_biopac(tmp_path, version, options):
    recording = read_silently(write_mat(tmp_path, BIOPAC, version), **options)
    assert (recording.channels, recording.units) == (["EMG flexor", "EMG extensor"], ["mV", "mV"])
    assert recording.fs == 2000
    assert_close(recording.signal, SIGNAL[:2])


def test_biopac_with_one_channel_in_a_struct(tmp_path):
    export = BIOPAC | {"data": SIGNAL[:1].T, "labels": "Masseter", "units": "mV", "isi": 1.0}
    recording = read_silently(write_mat(tmp_path, {"session": export}))
    assert (recording.channels, recording.fs) == (["Masseter"], 1000)


def test_biopac_interval_that_is_no_time_is_quoted(tmp_path):
    with pytest.raises(EmgtorchError, match=r"isi = 0\.5 kHz"):
        read(write_mat(tmp_path, BIOPAC | {"isi_units": "kHz"}))


def test_export_keeps_its_former_names_and_added_labels(tmp_path):
    gesture = np.arange(300) // 100
    recording = read_silently(write_mat(tmp_path, BIOPAC | {"gesture": gesture}), channels=["ch2"])
    assert_close(recording.signal, SIGNAL[1:2])
    assert_close(recording.labels, gesture)


def test_another_variable_or_the_plain_layout_bypasses_the_export(tmp_path):
    path = write_mat(tmp_path, ONE_BLOCK | {"filtered": SIGNAL.T})
    assert_close(read(path, 2000, variable="filtered").signal, SIGNAL)
    assert read(path, 2000, variable="data", vendor="plain").signal.shape == (1, 900)


def make_board(name, labels, data, fs):
    return {"BoardName": name, "NrOfChannels": len(data), "Labels": labels, "Frequency": fs, "Data": data}


def make_qualisys(analog, **fields):
    trajectories = {"Labeled": {"Labels": ["heel", "toe"], "Data": make_noise(8, 15).reshape(2, 4, 15)}}
    return {"StartFrame": 1.0, "FrameRate": 100.0, "Trajectories": trajectories, "Analog": analog, **fields}


TRIGNO = make_board("Trigno", ["SOL", "TA", "SOL_ACC_X", "SOL_ACC_Y"], SIGNAL, 2000.0)


@both_versions
@pytest.mark.parametrize("variable", [None, "walk", "walk.Analog", "walk/Analog/Data"])
def test_qualisys(tmp_path, version, variable):
    path = write_mat(tmp_path, {"walk": make_qualisys(TRIGNO)}, version)
    recording = read_silently(path, variable=variable)
    assert (recording.channels, recording.fs) == (["SOL", "TA"], 2000)
    assert_close(recording.signal, SIGNAL[:2])


@both_versions
def test_qualisys_emg_system_is_chosen_among_boards(tmp_path, version):
    other = make_board("USB-2533", ["Channel_01", ""], make_noise(2, 600, 1), 4000.0)
    emg_system = make_board("Cometa", ["S1", "S2"], SIGNAL[:2], 2000.0)
    path = write_mat(tmp_path, {"walk": make_qualisys([other, emg_system])}, version)
    assert_close(read_silently(path).signal, SIGNAL[:2])
    assert_close(read_silently(path, channels="Channel_01").signal, other["Data"][:1])
    chosen = read_silently(path, variable="walk.Analog.1")
    assert (chosen.channels, chosen.fs) == (["Channel_01", "ch2"], 4000)


@both_versions
@pytest.mark.parametrize("n_events", [1, 2, 12])
def test_qualisys_measurements_are_blocks_with_their_events(tmp_path, version, n_events):
    events = [{"Label": f"step {k}", "Frame": 52.0 + k, "Time": 0.51 + k / 100} for k in range(n_events)]
    trimmed = make_qualisys(
        TRIGNO | {"Data": -SIGNAL}, StartFrame=51.0, Events=events[0] if n_events == 1 else events
    )
    path = write_mat(tmp_path, {"walk1": make_qualisys(TRIGNO), "walk2": trimmed}, version)
    recording = read_silently(path, block=2)
    assert_close(recording.signal, -SIGNAL[:2])
    assert [event.label for event in recording.events] == [event["Label"] for event in events]
    assert_close([event.time for event in recording.events], np.arange(1, n_events + 1) / 100)


def make_shimmer(device, signal, rows):
    return {
        f"{device}_TimestampSync_Unix_CAL": 1.66e12 + rows / 1.024,
        f"{device}_ECG_EMG_Status1_CAL": np.full(len(rows), 128.0),
        f"{device}_EMG_CH1_24BIT_CAL": signal[0, rows],
        f"{device}_EMG_CH2_24BIT_CAL": signal[1, rows],
        f"{device}_Event_Marker_CAL": np.full(len(rows), -1.0),
    }


@both_versions
def test_shimmer(tmp_path, version):
    path = write_mat(tmp_path, make_shimmer("Shimmer_0A1B", SIGNAL, np.arange(300)), version)
    for options in {}, {"fs": 1024, "block": 1}, {"channels": "*EMG_CH*"}:
        recording = read_silently(path, **options)
        assert recording.fs == 1024
        assert_close(recording.signal, SIGNAL[:2])
    column = read_silently(path, variable="Shimmer_0A1B_EMG_CH2_24BIT_CAL")
    assert column.fs == 1024
    assert_close(column.signal, SIGNAL[1:2])


def test_each_shimmer_is_timed_by_its_own_stamps(tmp_path):
    received = np.delete(np.arange(300), [100, 101, 102])
    variables = make_shimmer("Arm", SIGNAL, np.arange(300)) | make_shimmer("Arm_2", SIGNAL[2:], received)
    with pytest.warns(EmgtorchWarning, match="3 lost samples"):
        signal = read(write_mat(tmp_path, variables)).signal
    assert signal.isnan().sum(1).tolist() == [0, 0, 3, 3]
    assert_close(signal[:, received], SIGNAL[:, received])


def test_shimmer_with_fs_is_read_as_it_is(tmp_path):
    received = np.delete(np.arange(300), [100, 101, 102])
    path = write_mat(tmp_path, make_shimmer("Arm", SIGNAL, received))
    assert_close(read_silently(path, 1024).signal, SIGNAL[:2, received])


def test_signal_added_to_a_shimmer_export_is_not_lost(tmp_path):
    variables = make_shimmer("Arm", SIGNAL, np.arange(300)) | {"EMG_filtered": SIGNAL[3]}
    assert_close(read(write_mat(tmp_path, variables), channels="EMG_filtered").signal, SIGNAL[3:])
