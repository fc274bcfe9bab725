"""The exported filters agree with Python after a leading gap and after a huge sample."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import emgtorch
from emgtorch.export import checking

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore::emgtorch.EmgtorchWarning"),
]


@pytest.mark.slow
def test_filters_start_from_each_channels_first_finite_sample(tiny, tmp_path):
    model = emgtorch.Decoder(["mav"], preprocess=[{"butterworth": {"low": 5}}]).fit(tiny)
    x = tiny.trials[5].main.signal[:, 1000:].numpy().copy()
    x += 200 * x.std()
    x[0, :1] = x[1, :49] = np.nan
    model.export(tmp_path / "out")
    program = checking.build(tmp_path / "out", tmp_path / "decide", ["-O1", "-Wall", "-Werror"])
    assert checking.compare(model.task, model.predict(x), checking.run_program(program, x)).match_rate == 1


@pytest.mark.slow
def test_moving_rms_recovers_one_window_after_a_huge_sample(tmp_path):
    width = 50
    headers = Path(checking.__file__).with_name("c")
    (tmp_path / "rms.c").write_text(
        '#include "emgtorch_filters.h"\n'
        f"void run(float *x, int n) {{ float state[3 + {width}] = {{0}};\n"
        f"for (int t = 0; t < n; t++) x[t] = moving_rms({width}, state, x[t]); }}\n"
    )
    subprocess.run(
        ["cc", "-shared", "-fPIC", f"-I{headers}", "rms.c", "-o", "rms.so", "-lm"], cwd=tmp_path, check=True
    )
    x = np.random.default_rng(0).normal(0, 1e-5, 1000).astype(np.float32)
    x[110] = 9999
    x[310] = 1e30  # Its square overflows.
    x[510:610] += 9999 * 0.8 ** np.arange(100)  # A huge sample after a filter.
    squares = np.pad(x.astype(float) ** 2, (width - 1, 0))
    expected = np.sqrt(np.lib.stride_tricks.sliding_window_view(squares, width).mean(1))
    expected[310 : 310 + width] = np.inf
    ctypes.CDLL(str(tmp_path / "rms.so")).run(ctypes.c_void_p(x.ctypes.data), len(x))
    np.testing.assert_allclose(x, expected, rtol=1e-5)
