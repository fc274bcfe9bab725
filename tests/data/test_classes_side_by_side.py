"""The warning for classes that lie side by side in one file, and its advice."""

import ast
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.io
from conftest import assert_close

from emgtorch import EmgtorchWarning, read

VALUES = np.random.default_rng(0).standard_normal((100, 4)).round(3)
MUSCLES = "biceps", "triceps"


def grid(template, groups, members):
    return tuple(template.format(group=group, member=member) for group, member in product(groups, members))


@pytest.mark.parametrize("suffix", [".csv", ".mat"])
@pytest.mark.parametrize(
    "names",
    [
        grid("Sensor{member}{group}", ["FIST", "OPEN"], "12"),
        grid("{group}_{member}", ["trial1", "trial12"], "12"),
        MUSCLES * 2,
    ],
)
def test_advice_of_the_warning_reads_one_group_or_all(tmp_path, suffix, names):
    path = tmp_path / f"trial{suffix}"
    if suffix == ".csv":
        pd.DataFrame(VALUES, columns=names).to_csv(path, index=False)
    else:
        scipy.io.savemat(path, {"emg": VALUES, "channels": np.array(names, object)})
    with pytest.warns(EmgtorchWarning, match="repeat in 2 groups") as caught:
        read(path, 200)
    one, every = map(ast.literal_eval, re.findall(r"channels=(\[.*?\]|'.*?')", str(caught[0].message)))
    assert_close(read(path, 200, channels=one).signal, VALUES.T[:2])
    assert_close(read(path, 200, channels=every).signal, VALUES.T)


def test_classes_over_repeated_names_are_kept_in_the_names(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["elbow flexion", None, "rest"], ["biceps", "triceps"] * 2, *VALUES.tolist()]:
        book.active.append(row)
    book.save(path := tmp_path / "classes.xlsx")
    with pytest.warns(EmgtorchWarning, match=r"2 groups \(elbow flexion, rest\)"):
        recording = read(path, 200)
    assert recording.channels[1:3] == ["elbow flexion triceps", "rest biceps"]
    assert_close(read(path, 200, channels="rest*").signal, VALUES.T[2:])
    assert_close(read(path, 200, channels="biceps (2)").signal, VALUES.T[2:3])  # As 0.4 named it.
