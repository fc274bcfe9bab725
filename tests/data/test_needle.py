"""The needle data set loads as EMGLAB lays it out."""

import numpy as np
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, load_dataset

pytest.importorskip("wfdb")

COUNTS = np.random.default_rng(0).integers(-3000, 3000, 12000)


def write_record(folder, name, counts=COUNTS, gain="13.1070/uV"):
    """Write a record as EMGLAB does: the samples follow 20 bytes, and the header has comments."""
    folder.mkdir(parents=True, exist_ok=True)
    header = f"{name} 1 23437.5 {len(counts)}\r\n{name}.bin 16+20 {gain}\r\n#duration: \r\n#site: Køge\r\n"
    (folder / f"{name}.hea").write_bytes(header.encode("latin-1"))
    (folder / f"{name}.bin").write_bytes(bytes(20) + counts.astype("<i2").tobytes())


def describe(data):
    return [(trial.subject, trial.label, trial.session, trial.repetition) for trial in data]


def test_equal_numbers_in_different_groups_are_different_people(tmp_path):
    for name in "N2001M03BB01", "N2001C03BB51", "N2001A03BB55":
        write_record(tmp_path / name[5] / name, name)
    write_record(tmp_path / "unpacked again", "N2001A03BB55")
    assert describe(load_dataset("needle", root=tmp_path)) == [
        ("A03", "ALS", "BB", 55),
        ("C03", "control", "BB", 51),
        ("M03", "myopathy", "BB", 1),
    ]
    assert load_dataset("needle", root=tmp_path, subjects="C03").subjects == ["C03"]


def test_other_muscles_are_loaded_only_on_request(tmp_path):
    for name in "N2001A01BB01", "N2001A01AP01", "N2001A02AP01":
        write_record(tmp_path, name)
    assert describe(load_dataset("needle", root=tmp_path)) == [("A01", "ALS", "BB", 1)]
    assert load_dataset("needle", root=tmp_path, muscles=["AP"]).subjects == ["A01", "A02"]
    assert len(load_dataset("needle", root=tmp_path, muscles=None)) == 3
    with pytest.raises(EmgtorchError, match=r"data\.muscles names \['VM'\], but there are only: AP, BB"):
        load_dataset("needle", root=tmp_path, muscles="VM")


@pytest.mark.parametrize(("gain", "counts_per_microvolt"), [("13.1070/uV", 13.107), ("6553.5/mV", 6.5535)])
def test_saturated_samples_keep_their_value_in_microvolts(tmp_path, gain, counts_per_microvolt):
    counts = COUNTS.copy()
    counts[1000:1500] = -32768
    write_record(tmp_path, "N2001A01BB01", counts, gain)
    (trial,) = load_dataset("needle", root=tmp_path)
    assert trial.main.units == ["uV"]
    assert_close(trial.signal[0], counts / counts_per_microvolt, 1e-6)


def test_empty_records_are_left_out_with_a_warning(tmp_path):
    write_record(tmp_path, "N2001A05BB53")
    write_record(tmp_path, "N2001A05BB55")
    (tmp_path / "N2001A05BB55.bin").write_bytes(b"")
    write_record(tmp_path, "N2001A05BB56", COUNTS[:0])
    with pytest.warns(EmgtorchWarning, match="left out 2 empty records: N2001A05BB55, N2001A05BB56"):
        assert len(load_dataset("needle", root=tmp_path)) == 1


def test_without_the_records_the_error_names_emglab(tmp_path):
    for root in None, tmp_path:
        with pytest.raises(EmgtorchError, match=r"emglab\.net"):
            load_dataset("needle", root=root)


@pytest.mark.slow
def test_the_real_records_lose_no_window(real_data_dir):
    data = load_dataset("needle", root=real_data_dir / "needle")
    assert (len(data), len(data.subjects), data.labels) == (127, 22, ["ALS", "control", "myopathy"])
    assert (data.protocol.split, data.protocol.folds, data.fs, data.warnings) == ("subject", 5, 23437.5, [])
    assert len(data.windows()) == 127 * 12
