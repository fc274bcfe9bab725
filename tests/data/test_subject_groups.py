"""A folder with one diagnosis per person gives the right people, even if numbers restart in each group."""

import numpy as np
import pandas as pd
import pytest

from emgtorch import EmgtorchError, EmgtorchWarning, load_dataset


@pytest.fixture
def load(tmp_path):
    """Return a function that writes the named files, and loads them by a pattern."""

    def write_and_load(names, pattern, columns=None, **options):
        for k, name in enumerate(names):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            table = pd.DataFrame({"emg": np.random.default_rng(k).standard_normal(400)} | (columns or {}))
            table.to_csv(tmp_path / name, index=False)
        return load_dataset("folder", root=tmp_path, pattern=pattern, fs=1000, **options)

    return write_and_load


def people(data):
    return [(trial.subject, trial.label) for trial in data]


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        (["a/01.csv", "control/01.csv"], "{group}/{subject}.csv", [("a-01", "a"), ("control-01", "control")]),
        (
            ["N2001A13BB5.csv", "N2001CC13BB5.csv"],
            "N2001{group}{subject}BB{repetition}.csv",
            [("A-13", "A"), ("CC-13", "CC")],
        ),
        (
            ["a/1/fist.csv", "control/1/fist.csv"],
            "{group}/{subject}/{label}.csv",
            [("a-1", "fist"), ("control-1", "fist")],
        ),
        (["als/A1.csv", "control/C1.csv"], "{label}/{subject}.csv", [("A1", "als"), ("C1", "control")]),
        (["fist/1.csv", "rest/1.csv"], "{label}/{subject}.csv", [("1", "fist"), ("1", "rest")]),
        (
            ["1/fist.csv", "1/rest.csv", "2/fist.csv"],
            "{subject}/{label}.csv",
            [("1", "fist"), ("1", "rest"), ("2", "fist")],
        ),
    ],
)
def test_a_pattern_gives_the_people_without_a_warning(load, names, pattern, expected):
    data = load(names, pattern)
    assert people(data) == expected
    assert not data.warnings


def test_a_subject_is_selected_by_its_full_name(load):
    data = load(["als/01.csv", "control/01.csv"], "{group}/{subject}.csv", subjects=["control-01"])
    assert people(data) == [("control-01", "control")]


def test_a_named_label_column_takes_precedence_over_the_group(load):
    columns = {"class": np.repeat([1, 2], 200)}
    data = load(["amputee/1.csv"], "{group}/{subject}.csv", columns, label_column="class")
    assert people(data) == [("amputee-1", 1), ("amputee-1", 2)]


def test_a_group_needs_a_subject(load):
    with pytest.raises(EmgtorchError, match=r"has \{group\}, so it needs \{subject\}"):
        load(["als/01.csv"], "{group}/*.csv")


@pytest.mark.parametrize("names", [["als/1.csv", "Control/1.csv"], ["A/1.csv", "C/1.csv", "C/2.csv"]])
def test_numbers_that_seem_to_restart_get_a_warning(load, names):
    with pytest.warns(EmgtorchWarning, match=r"subject 1 is taken as one person.*\{label\} with \{group\}"):
        assert people(load(names, "{label}/{subject}.csv"))[0][0] == "1"


def test_a_manifest_gets_the_warning_only_if_its_people_share_a_name(load, tmp_path):
    manifest = "file,subject,label,group\na.csv,{},als,x\nb.csv,{},control,x\n"
    (tmp_path / "manifest.csv").write_text(manifest.format("A1", "C1"))
    data = load(["a.csv", "b.csv"], None)
    assert (people(data), data.warnings) == ([("A1", "als"), ("C1", "control")], [])
    (tmp_path / "manifest.csv").write_text(manifest.format(1, 1))
    with pytest.warns(EmgtorchWarning, match="rename them in the manifest"):
        load([], None)


def test_a_manifest_beside_the_files_is_not_reported_as_left_out(load, tmp_path):
    (tmp_path / "manifest.csv").write_text("file\nals/1.csv\n")
    assert not load(["als/1.csv"], "{group}/{subject}.csv").warnings
