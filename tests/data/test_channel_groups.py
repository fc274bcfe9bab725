"""Channel names that repeat for each class or trial, as opposed to each side, muscle, axis or device."""

from itertools import product

import numpy as np
import pytest

from emgtorch.data.channel_groups import find_repeated_groups

MUSCLES = "biceps", "triceps"


def grid(template, groups, members):
    return tuple(template.format(group=group, member=member) for group, member in product(groups, members))


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    ("template", "groups", "members"),
    [
        ("Sensor{member}{group}", ["FIST", "OPEN", "PINCH"], "1234"),
        ("{group} {member} (mV)", ["elbow flexion", "elbow extension", "rest"], MUSCLES),
        ("{group}_emg{member}", ["fist", "rest"], "12"),
        ("EMG{group}{member}", ["fist", "rest"], "12"),
        ("{group}_ch{member}", ["trial1", "trial2"], "123"),
        ("ch{member}_{group}", ["Faust", "Ruhe", "Zange"], "12"),
        ("{group} {member}", ["Faust", "Ruhe", "Zange"], MUSCLES),
    ],
)
def test_classes_and_trials_are_found(template, groups, members, interleaved):
    names = np.array(grid(template, groups, members)).reshape(len(groups), -1)
    found = find_repeated_groups(tuple((names.T if interleaved else names).ravel().tolist()))
    assert found == tuple(zip(groups, map(tuple, names.tolist()), strict=True))


@pytest.mark.parametrize(
    "names",
    [
        grid("{member} {group}", "LR", ["Biceps", "Triceps", "Deltoid"]),
        grid("{member} {group}", ["links", "rechts"], MUSCLES),
        grid("emg_{group}{member}", ["left", "right"], "12345678"),
        grid("{group} {member}", ["Supraspinatus", "Mentalis", "Platysma"], "12"),
        grid("EMG{member}_{group}", ["FCR", "PL", "EIP"], "12"),
        grid("EMG{member}_{group}", ["biceps", "triceps", "soleus"], "12"),
        grid("{member} {group}", ["proximal", "middle", "distal"], MUSCLES),
        grid("ch{member}_{group}", ["filtered", "rectified", "envelope"], "12"),
        grid("Avanti sensor {group}: ACC.{member} {group}", "123", "XYZ"),
        grid("Trigno sensor {group}: EMG {member}", "123", "1234"),
        grid("Grid {group} ({member})", "ABC", range(1, 65)),
        grid("hip {group} {member}", ["flexion", "abduction"], "LR"),
        ("A1", "A2", "A1 (2)", "A2 (2)"),
        ("PORT_A", "PORT_B", "PORT_A (2)", "PORT_B (2)"),
        ("open", "close", "rest", "fist"),
    ],
    ids=lambda names: names[-1],
)
def test_channels_of_one_recording_are_no_groups(names):
    assert find_repeated_groups(names) == ()
