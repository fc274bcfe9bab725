"""The patterns that a folder's names allow, before any file is read."""

from itertools import product

import pytest

from emgtorch.data.sets.pattern_inference import candidate_patterns

NUMBERS = 1, 2, 3
PEOPLE = "anna", "bob"
MOVEMENTS = "fist", "wrist_up"


def patterns(template, *values, has_label=True):
    names = [template.format(*combination) for combination in product(*values)]
    candidates = candidate_patterns(names)
    return [c.pattern for c in candidates if c.has_label == has_label and not c.is_last_resort]


@pytest.mark.parametrize(
    ("template", "values", "expected"),
    [
        ("{}_{}_{}.csv", (PEOPLE, MOVEMENTS, NUMBERS), "{subject}_{label}_{repetition}.csv"),
        ("S{}_{}_rep{}.csv", (NUMBERS, MOVEMENTS, NUMBERS), "S{subject}_{label}_rep{repetition}.csv"),
        (
            "{}_{}.csv",
            (("hand_open", "wrist_open", "hand_up", "wrist_up"), NUMBERS),
            "{label}_{repetition}.csv",
        ),
        ("{}/{}.csv", (MOVEMENTS, NUMBERS), "{label}/{repetition}.csv"),
        ("{}/{}.csv", (("als", "control"), NUMBERS), "{group}/{subject}.csv"),
        ("sub{}/M{}T{}.csv", (NUMBERS,) * 3, "sub{subject}/M{label}T{repetition}.csv"),
        ("P{}_S{}_{}.csv", (NUMBERS, NUMBERS, MOVEMENTS), "P{subject}_S{session}_{label}.csv"),
        ("{}/R{}_G{}.mat", (("EEG", "EMG"), NUMBERS, NUMBERS), "EMG/R{repetition}_G{label}.mat"),
        ("{}{}/{}.csv", (PEOPLE, NUMBERS, MOVEMENTS), "{subject}/{label}.csv"),
        ("{0}/{1}{0}{2}.txt", ("AN", NUMBERS, ("walk", "sit")), "{group}/{subject}{group}{label}.txt"),
    ],
)
def test_names_that_show_their_fields_have_one_reading(template, values, expected):
    assert patterns(template, *values)[0] == expected


def test_two_bare_numbers_may_each_be_the_class():
    assert patterns("gesture_{}_{}.txt", NUMBERS, NUMBERS) == [
        "gesture_{label}_{repetition}.txt",
        "gesture_{repetition}_{label}.txt",
    ]


def test_a_folder_before_the_subject_may_be_a_group():
    assert patterns("{}/S{}/{}.csv", ("oslo", "rome"), NUMBERS, MOVEMENTS) == [
        "{group}/S{subject}/{label}.csv",
        "{session}/S{subject}/{label}.csv",
    ]


def test_a_wildcard_never_cuts_a_name_short():
    """With "{subject}*.csv", anna1 and adam1 would both be the subject "a"."""
    assert patterns("{}{}.csv", ("anna", "adam"), NUMBERS, has_label=False) == ["{subject}.csv"]


def test_training_and_test_are_no_classes():
    assert patterns("S1/{}/{}.csv", ("train", "test"), NUMBERS) == []


def test_numbered_channels_get_no_pattern():
    names = [f"{label}/electrode_{k}.csv" for label in ("fist", "rest") for k in (1, 2, 3)]
    assert candidate_patterns(names) == []


def test_folders_that_sort_the_classes_are_no_sessions():
    classes = "Arm/Wave", "Arm/Clap", "Leg/Kick", "Leg/Walk"
    names = [f"sub{subject}/{name}.txt" for subject in (1, 2) for name in classes]
    assert candidate_patterns(names)[0].pattern == "sub{subject}/*/{label}.txt"
