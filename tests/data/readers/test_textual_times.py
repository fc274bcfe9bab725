"""Times that are written as text, with an empty cell among them."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_close

from emgtorch import EmgtorchWarning, read


@pytest.mark.parametrize("row", [0, 150, 299])
@pytest.mark.parametrize(
    "pattern",
    ["{:.3f} s", "10:00:{:06.3f}", "2020-02-03 10:00:{:06.3f}", "03.02.2020 10:00:{:06.3f}"],
)
def test_row_with_no_textual_time_is_kept_with_a_warning(tmp_path, pattern, row):
    times = [pattern.format(second) for second in np.arange(300) / 200]
    times[row] = ""
    emg = np.random.default_rng(0).normal(size=300).round(3)
    pd.DataFrame({"timestamp": times, "EMG": emg}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(EmgtorchWarning, match=f"line {row + 2} has no time"):
        recording = read(tmp_path / "a.csv")
    assert recording.fs == 200
    assert_close(recording.signal[0], emg)
