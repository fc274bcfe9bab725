"""The baseline libraries of the benchmarks and tests, called as their users would call them."""

import functools
import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def is_installed(*names: str) -> bool:
    """Return whether all of these packages are installed."""
    return all(importlib.util.find_spec(name) for name in names)


@functools.cache
def libemg_extractor() -> Any:
    """Return LibEMG's `FeatureExtractor`, or None if LibEMG or its dependencies are missing.

    Its module is loaded by itself, because importing the package requires device drivers.
    """
    package = importlib.util.find_spec("libemg")
    if package is None or package.origin is None or not is_installed("librosa", "sklearn"):
        return None
    spec = importlib.util.spec_from_file_location(
        "libemg_features", Path(package.origin).with_name("feature_extractor.py")
    )
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    with warnings.catch_warnings(action="ignore"):
        spec.loader.exec_module(module)
    return module.FeatureExtractor()


def arch_log_likelihood(e: np.ndarray, order: int = 1) -> float:
    """Fit GARCH(order, order) with `arch`.

    Args:
        e: One series of residuals (time,). It is standardised for the fit.
        order: Number of alphas, and of betas.

    Returns:
        The maximum log-likelihood, on the original scale of `e`.
    """
    from arch import arch_model

    scale = np.sqrt(np.mean(e**2))
    with warnings.catch_warnings(action="ignore"):
        fit = arch_model(e / scale, mean="zero", p=order, q=order, rescale=False).fit(
            disp="off", backcast=1.0, show_warning=False
        )
    return fit.loglikelihood - len(e) * np.log(scale)


def autoreg_and_arch(series: np.ndarray) -> None:
    """Fit AR(9)-GARCH(1,1) to series (rows, time) with statsmodels and `arch`, for timing."""
    from statsmodels.tsa.ar_model import AutoReg

    for x in series:
        arch_log_likelihood(AutoReg(x, 9).fit().resid)


def arch_garch(e: np.ndarray) -> Any:
    """Fit GARCH(1,1) to residuals (time,) with `arch`, from emgtorch's initial variance.

    Returns:
        The result of `arch`, which computes its standard errors only when they are first read.
    """
    from arch import arch_model

    model = arch_model(e, mean="zero", rescale=False)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp="off", backcast=float(np.mean(e**2)), show_warning=False)


def arch_standard_errors(result: Any, robust: bool = True) -> np.ndarray:
    """Compute the standard errors (3,) of a result of `arch_garch`, without using its cached values."""
    with warnings.catch_warnings(action="ignore"):  # On a bound, its variances can be negative.
        return np.sqrt(np.diag(result.model.compute_param_cov(result.params.to_numpy(), robust=robust)))


def lstsq_and_scivol(series: np.ndarray) -> None:
    """Fit AR(9)-GARCH(1,1) to series (rows, time) with NumPy and scivol, for timing."""
    import scivol

    scivol.settings.show_progress = False
    for x in series:
        lags = np.lib.stride_tricks.sliding_window_view(x[:-1], 9)
        design = np.column_stack([np.ones(len(lags)), lags])
        e = x[9:] - design @ np.linalg.lstsq(design, x[9:])[0]
        with warnings.catch_warnings(action="ignore"):
            (scivol.GARCH(1, 1) + scivol.Normal()).fit(e / np.sqrt(np.mean(e**2)))


def statsmodels_orders(x: np.ndarray, max_order: int) -> tuple[int, int]:
    """Select the AR order with one call of statsmodels' `ar_select_order`.

    Args:
        x: One series (time,).
        max_order: Highest order to try.

    Returns:
        The best order of at least 1 by AIC, and by BIC.
    """
    from statsmodels.tsa.ar_model import ar_select_order

    result = ar_select_order(x, max_order)
    aic, bic = ({len(lags): v for lags, v in table.items() if lags} for table in (result.aic, result.bic))
    return min(aic, key=aic.__getitem__), min(bic, key=bic.__getitem__)


def stack_differences(windows: np.ndarray) -> np.ndarray:
    """Stack channels and their differences: (windows, channels, time) -> (..., 2 * channels, time - 1)."""
    return np.concatenate([windows[..., 1:], np.diff(windows)], 1)


def pyriemann_tangents(windows: np.ndarray) -> np.ndarray:
    """Map covariances to the tangent space at the identity with pyRiemann, so that no mean is fitted.

    Args:
        windows: Windows (windows, signals, time).

    Returns:
        Tangent vectors (windows, signals * (signals + 1) / 2).
    """
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    space = TangentSpace()
    space.reference_ = np.eye(windows.shape[1])
    space.metric_mean = space.metric_map = "riemann"
    return space.transform(Covariances("scm").transform(windows))


_TSERIES_SCRIPT = """
rows <- as.matrix(read.table(commandArgs(TRUE)[1]))
fit <- function(e) suppressWarnings(tseries::garch(e, order = c(1, 1), trace = FALSE))$coef
invisible(fit(rows[1, ]))
seconds <- system.time(parameters <- apply(rows, 1, fit))[["elapsed"]]
cat(seconds, parameters)
"""


@functools.cache
def has_tseries() -> bool:
    """Return whether R and its tseries package are installed."""
    command = ["Rscript", "-e", "library(tseries)"]
    return (
        shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0
    )


def tseries_garch(e: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit GARCH(1,1) with R's tseries.

    Args:
        e: Residuals (rows, time).

    Returns:
        The seconds that the fits took, as measured inside R, and omega, alpha and beta (rows, 3).
    """
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data_file := Path(folder, "rows.txt"), e)
        (script := Path(folder, "fit.R")).write_text(_TSERIES_SCRIPT)
        output = subprocess.run(
            ["Rscript", script, data_file], capture_output=True, text=True, check=True
        ).stdout
    seconds, *parameters = map(float, output.split())
    return seconds, np.reshape(parameters, (-1, 3))
