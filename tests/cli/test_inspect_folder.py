"""`emgtorch inspect` on a folder: tested patterns, draft manifests and the record of decisions."""

import csv
import shlex
import sys
import zlib
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emgtorch
from emgtorch.data import sample_store
from emgtorch.data.sets.file_lists import list_by_manifest

FS = 200
NUMBERS = 1, 2, 3


def write(name, labels=None, header="", n_samples=200):
    path = Path("data", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    table = np.random.default_rng(zlib.crc32(name.encode())).normal(0, 20, (n_samples, 2)).round()
    if labels is not None:
        table = np.c_[table, np.repeat(labels, n_samples // len(labels))]
    np.savetxt(path, table, fmt="%d", delimiter=",", header=header, comments="")


def write_all(template, *values):
    for combination in product(*values):
        write(template.format(*combination))


def printed_commands(output):
    return [shlex.split(line)[1:] for line in output.splitlines() if line.startswith("  emgtorch train")]


def proposed_patterns(output):
    arguments = (argument for command in printed_commands(output) for argument in command)
    return [argument.removeprefix("data.pattern=") for argument in arguments if "data.pattern" in argument]


def read_rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def inspect(command):
    return lambda *arguments: command("inspect", "data", "--fs", FS, *arguments).out


@pytest.fixture
def run_printed(command):
    """Run every training command in an output, with a quick model, and return what each prints."""

    def run(output):
        assert printed_commands(output)
        quick = "model=htd_lda", "wandb.mode=disabled"
        return [command(*arguments, *quick).out for arguments in printed_commands(output)]

    return run


@pytest.fixture
def number_twice(command):
    write_all("u1/p{0}/u1_p{0}_{1}.csv", NUMBERS, NUMBERS)


@pytest.fixture
def label_columns(command):
    """Files `<person>-<session>/<k>.txt`, whose last column alternates between 0 and k."""
    for person, session, k in product(("anna", "bob"), (1, 2), (0, 1, 2)):
        write(f"{person}-{session}/{k}.txt", [0, k, 0, k], n_samples=400)


@pytest.fixture
def force_sheet(command):
    Path("data").mkdir()
    with pd.ExcelWriter("data/S1.xlsx") as workbook:
        for seed, sheet in enumerate(["LOAD", "EMG_push", "EMG_pull"]):
            table = pd.DataFrame(np.random.default_rng(seed).normal(size=(100, 2)))
            table.to_excel(workbook, sheet_name=sheet, header=False, index=False)


@pytest.fixture
def short_trials(command):
    for label, k in product(("fist", "rest"), NUMBERS):
        write(f"{label}_{k}.csv", n_samples=30)


@pytest.fixture
def groups(command):
    write_all("{}/0{}.csv", ("als", "control"), NUMBERS)


def test_all_readings_are_shown_and_each_file_is_read_once(number_twice, inspect, monkeypatch):
    reads = Counter()

    def read(path, **options):
        reads[path] += 1
        return emgtorch.read(path, **options)

    monkeypatch.setattr(sample_store, "read", read)
    output = inspect()
    assert proposed_patterns(output) == [
        "u{subject}/p{label}/u1_p{label}_{repetition}.csv",
        "u{subject}/p{repetition}/u1_p{repetition}_{label}.csv",
    ]
    assert output.count("1 subject, with 3 repetitions of each of the classes 1, 2, 3") == 2
    assert list(reads.values()) == [1] * 9


def test_numbers_that_restart_in_each_group_are_not_merged(inspect):
    for person, k in product(["A01", "A03", "C01", "C02", "C03", "M02", "M04"], (1, 2)):
        write(f"N{2001}{person}BB{int(person[1:]) + k}.csv")
    output = inspect()
    assert proposed_patterns(output) == ["N2001{group}{subject}BB{repetition}.csv"]
    assert "7 subjects" in output


def test_folders_of_unknown_words_may_be_groups_or_classes(inspect):
    write_all("{}/{}.csv", ("zacisk", "luz"), NUMBERS)
    assert proposed_patterns(inspect()) == ["{group}/{subject}.csv", "{label}/{repetition}.csv"]


def test_a_class_that_one_person_has_is_no_reading(inspect):
    for name in "x/anna", "x/bob", "y/carl", "y/dora":
        write(f"{name}.csv")
    assert proposed_patterns(inspect()) == ["{group}/{subject}.csv"]


def test_a_group_of_one_person_cannot_be_tested(inspect):
    for name in "als/1", "control/1", "control/2":
        write(f"{name}.csv")
    assert "class 'als' has only one subject" in inspect()


def test_a_class_of_identical_copies_cannot_be_tested(inspect):
    write_all("{}_{}.csv", ("fist", "rest"), (1, 2))
    Path("data/fist_2.csv").write_bytes(Path("data/fist_1.csv").read_bytes())
    output = inspect()
    assert "class 'fist' has no training data" in output
    assert not printed_commands(output)


def test_a_label_column_wins_over_the_names(label_columns, inspect):
    assert proposed_patterns(inspect()) == ["{subject}-{session}/*.txt"]


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize("options", [{}, {"on_disk": True}, {"channels": ["ch1", "ch2"]}])
def test_a_constant_label_column_is_that_of_the_other_files(label_columns, options):
    data = emgtorch.load_dataset("folder", root="data", pattern="{subject}-{session}/*.txt", fs=FS, **options)
    at_rest = [trial for trial in data if "0.txt" in trial.source]
    assert [(trial.label, trial.signal.shape) for trial in at_rest] == [(0, (2, 400))] * 4


def test_a_trigger_column_does_not_hide_classes_in_the_names(inspect):
    for label, k in product(("fist", "pinch"), NUMBERS):
        write(f"{label}_{k}.csv", [0, 1])
    assert proposed_patterns(inspect()) == ["{label}_{repetition}.csv", "*_*.csv"]


def test_a_sheet_of_force_is_no_class(force_sheet, command):
    printed = command("inspect", "data", "--fs", FS)
    assert "['LOAD'] may be other sensors" in printed.err
    assert "data.exclude=['LOAD']" in printed_commands(printed.out)[0]
    with pytest.warns(emgtorch.EmgtorchWarning, match="LOAD"):
        emgtorch.load_dataset("folder", root="data", pattern="*.xlsx", fs=FS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "summary"),
    [
        ("number_twice", "1 subject, 3 classes"),
        ("label_columns", "2 subjects, 3 classes"),
        ("force_sheet", "1 subject, 2 classes"),
        ("short_trials", "1 subject, 2 classes"),
        ("groups", "6 subjects, 2 classes"),
    ],
)
def test_every_printed_command_trains(folder, summary, request, inspect, run_printed):
    request.getfixturevalue(folder)
    assert all(summary in output for output in run_printed(inspect()))


def test_a_refusal_of_every_file_is_printed_once(short_trials, command, capsys):
    with pytest.raises(SystemExit, match=r"^error: [^\n]*--fs[^\n]*6 such files\)$"):
        command("inspect", "data")
    assert capsys.readouterr().out == ""


def test_files_without_labels_get_one_warning_and_no_command(command):
    Path("data").mkdir()
    for k in NUMBERS:
        table = np.c_[np.random.default_rng(k).normal(size=(200, 2)), np.arange(200) % 32]
        np.savetxt(f"data/take_{k}.csv", table, delimiter=",")
    printed = command("inspect", "data", "--fs", FS)
    assert len(printed.err.splitlines()) == 1
    assert "--write-manifest" in printed.out
    assert not printed_commands(printed.out)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["data/manifest.csv", "elsewhere/my draft.csv"])
def test_a_draft_manifest_trains_wherever_it_is(path, groups, inspect, run_printed):
    output = inspect("--write-manifest", path)
    (trained,) = run_printed(output[output.index("Wrote 6 rows") :])
    assert "6 subjects, 2 classes" in trained


def test_features_reads_a_manifest_outside_its_folder(groups, inspect, command):
    inspect("--write-manifest", "draft.csv")
    arguments = "--root", "data", "--fs", FS, "--by", "subject", "--features", "rms"
    assert "control-03" in command("features", "draft.csv", *arguments).out


def test_a_draft_of_several_readings_chooses_none(number_twice, inspect):
    inspect("--write-manifest", "data/manifest.csv")
    row = read_rows("data/manifest.csv")[1]
    assert (row["file"], row["subject"], row["label"]) == ("u1/p1/u1_p1_2.csv", "1", "")
    assert (row["label (reading 1)"], row["label (reading 2)"]) == ("1", "2")
    with pytest.raises(emgtorch.EmgtorchError, match="its column label is empty"):
        emgtorch.load_dataset("folder", root="data", fs=FS)
    table = pd.read_csv("data/manifest.csv")
    table.assign(label=table["label (reading 2)"]).to_csv("data/manifest.csv", index=False)
    assert [trial.label for trial in emgtorch.load_dataset("folder", root="data", fs=FS)] == [1, 2, 3] * 3


def test_a_draft_is_written_if_no_pattern_fits(inspect):
    write_all("S{}/take_{}.csv", (1, 2), (1, 2))
    Path("data/notes.txt").write_text("Recorded on Monday.")
    assert "leaves out 1 file" in inspect("--write-manifest", "data/manifest.csv")
    rows = read_rows("data/manifest.csv")
    assert [(row["subject"], row["label"]) for row in rows] == [("1", ""), ("1", ""), ("2", ""), ("2", "")]
    with pytest.raises(SystemExit, match=r"give its label in line 2 of manifest\.csv"):
        inspect()


def test_a_draft_is_written_before_the_missing_rate_is_refused(short_trials, command):
    with pytest.raises(SystemExit, match="--fs"):
        command("inspect", "data", "--write-manifest", "draft.csv")
    assert [row["label"] for row in read_rows("draft.csv")] == ["fist"] * 3 + ["rest"] * 3


def test_names_stay_text_and_read_back_exactly(inspect):
    labels = ["=1+1", "-2", "@a", " b", "'c", "d,e;f", "e\u0301", "g\xa0h"]
    labels += ['"i', "j\nk", "l\\m"] * (sys.platform != "win32")
    write_all("{}.csv", labels)
    inspect("--pattern", "{label}.csv", "--write-manifest", "draft.csv")
    cells = [cell for row in read_rows("draft.csv") for cell in row.values()]
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == ["-2"]
    entries = list_by_manifest(Path("data"), str(Path("draft.csv").resolve()))
    assert {entry.path for entry in entries} == set(Path("data").iterdir())
    assert {"=1+1", "@a", "'c"} < {entry.fields["label"] for entry in entries}


def test_a_draft_replaces_only_a_manifest_and_only_if_asked(groups, inspect, capsys):
    inspect("--write-manifest", "data/draft.csv")
    with pytest.raises(SystemExit, match="exists"):
        inspect("--write-manifest", "data/draft.csv")
    assert capsys.readouterr().out == ""
    assert "Wrote 6 rows" in inspect("--write-manifest", "data/draft.csv", "--overwrite")
    with pytest.raises(SystemExit, match="is also an input"):
        inspect("--write-manifest", "data/als/01.csv", "--overwrite")
    with pytest.raises(SystemExit, match=r"written as a \.csv file"):
        inspect("--write-manifest", "draft.xlsx")


def test_a_pattern_does_not_match_the_manifest(inspect):
    write_all("{}.csv", ("fist", "rest"))
    inspect("--write-manifest", "data/manifest.csv")
    assert emgtorch.load_dataset("folder", root="data", pattern="{label}.csv", fs=FS).labels == [
        "fist",
        "rest",
    ]


def test_the_record_of_decisions_counts_files_and_fits_the_terminal(label_columns, inspect, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    output = inspect()
    record = output[output.index("Decisions") : output.index("recordings of")]
    assert max(map(len, record.splitlines())) <= 60
    record = " ".join(record.split())
    assert "8 files: ch3 holds the labels, inferred from the values (label_column)" in record
    assert "4 files: ch3 holds the labels, inferred from the other files (label_column)" in record


@pytest.fixture
def stated_subjects(command, monkeypatch):
    """Four files of two people, whose names do not show the person."""

    def read(path, **options):
        return replace(emgtorch.read(path, **options), subject="anna" if path.stem in "12" else "bob")

    monkeypatch.setattr(sample_store, "read", read)
    for k in 1, 2, 3, 4:
        write(f"{k}.csv", [1, 2], header="a,b,label")


def test_files_state_the_subject_unless_the_pattern_does(stated_subjects):
    def load(pattern, **options):
        return emgtorch.load_dataset("folder", root="data", pattern=pattern, fs=FS, **options)

    assert load("*.csv").subjects == ["anna", "bob"]
    assert {Path(trial.origin.file).name for trial in load("*.csv", subjects="bob")} == {"3.csv", "4.csv"}
    assert load("{subject}.csv", subjects=[2]).subjects == ["2"]
    with pytest.raises(emgtorch.EmgtorchError, match="only: anna, bob"):
        load("*.csv", subjects="carl")


def test_a_guessed_subject_gives_way_to_a_stated_one(stated_subjects, inspect):
    assert proposed_patterns(inspect()) == ["*.csv"]


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
@pytest.mark.parametrize("name", ["EEG Cz", "EEG"])
def test_a_modality_takes_the_channels_of_its_type(command, name):
    Path("data").mkdir()
    table = np.random.default_rng(0).normal(size=(200, 4))
    np.savetxt("data/fist.csv", table, delimiter=",", header=f"EMG 1,{name},EMG 2,EEG Pz", comments="")
    assert "data.modalities={emg: null, eeg: null}" in command("inspect", "data/fist.csv", "--fs", FS).out
    modalities = {"emg": None, "eeg": None}
    (trial,) = emgtorch.load_dataset(
        "folder", root="data", pattern="{label}.csv", fs=FS, modalities=modalities
    )
    channels = {name: recording.channels for name, recording in trial.signals.items()}
    assert channels == {"emg": ["EMG 1", "EMG 2"], "eeg": [name, "EEG Pz"]}


@pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning")
def test_arrays_share_their_label_column_too(command):
    Path("data").mkdir()
    for k in 0, 1:
        signal = np.random.default_rng(k).normal(size=(2, 200))
        np.save(f"data/{k}.npy", np.vstack([signal, np.repeat([0, k], 100)]))
    data = emgtorch.load_dataset("folder", root="data", pattern="{subject}.npy", fs=FS)
    assert [(trial.label, len(trial.signal)) for trial in data] == [(0, 2), (0, 2), (1, 2)]


@pytest.mark.slow
def test_groups_with_a_label_column_keep_people_and_classes(inspect, run_printed):
    for group, k in product(("amputee", "intact"), (1, 2)):
        write(f"{group}/{k}.csv", [0, 1, 0, 1], header="a,b,label", n_samples=400)
    (trained,) = run_printed(inspect())
    assert "of the subjects amputee-1, amputee-2, intact-1, intact-2" in trained
    assert "of the classes 0, 1" in trained
