"""Rebuild the tables of GARCH standard errors: python -m scripts.tables.standard_errors DIR

DIR holds dem2gbp.csv and the folder 3dc. Run it on an idle computer.
"""

from pathlib import Path

import numpy as np
import torch

import emgtorch.functional as F
from emgtorch.benchmark import baselines, fits
from emgtorch.benchmark.timing import Bench
from scripts.manual.markdown import RESULTS, markdown_table, replace_block
from scripts.manual.table_command import parse_table_arguments

_DEM2GBP_MEAN = -0.00619041  # The estimate of Fiorentini, Calzolari and Panattoni (1996).
_REPEATS = 5
_N_SIMULATIONS = 2000
_TRUE_PARAMETERS = 0.2, 0.3, 0.5
_T_DEGREES_OF_FREEDOM = 6  # The tails are heavy, but the fourth moment that the sandwich needs is finite.
_NORMAL_QUANTILE = 1.96  # Of a 95% confidence interval.
_PARAMETERS = "omega", "alpha", "beta"
_ESTIMATORS = {"classical": False, "robust": True}


def agreement(folder: Path) -> str:
    """Tabulate the standard errors of emgtorch and of `arch` on the exchange rates."""
    e = np.loadtxt(folder / "dem2gbp.csv") - _DEM2GBP_MEAN
    fit = F.fit_garch(e)
    result = baselines.arch_garch(e)
    rows = []
    for name, robust in _ESTIMATORS.items():
        for library, errors in (
            ("emgtorch", F.garch_standard_errors(e, fit, robust).numpy()),
            ("arch", baselines.arch_standard_errors(result, robust)),
        ):
            rows.append([name, library, *(f"{error:.6f}" for error in errors)])
    return markdown_table(["standard errors", "library", *_PARAMETERS], rows)


def _simulate(innovations: np.ndarray) -> np.ndarray:
    """Drive the true model with innovations (time, series) of unit variance, and return (series, time)."""
    omega, alpha, beta = _TRUE_PARAMETERS
    h = np.full(innovations.shape[1], omega / (1 - alpha - beta))
    samples = []
    for innovation in innovations:
        samples.append(np.sqrt(h) * innovation)
        h = omega + alpha * samples[-1] ** 2 + beta * h
    return np.stack(samples, 1)


def coverage(_: Path) -> str:
    """Tabulate how often a 95% confidence interval holds the true alpha, in simulations."""
    generator = np.random.default_rng(0)
    degrees = _T_DEGREES_OF_FREEDOM
    rows = []
    for length in 200, 2000:
        shape = length, _N_SIMULATIONS
        for name, innovations in (
            ("Gaussian", generator.standard_normal(shape)),
            (f"Student's t({degrees})", generator.standard_t(degrees, shape) * np.sqrt(1 - 2 / degrees)),
        ):
            e = _simulate(innovations)
            fit = F.fit_garch(e)
            deviations = (fit.alpha[:, 0] - _TRUE_PARAMETERS[1]).abs()
            errors = torch.stack([F.garch_standard_errors(e, fit, r)[:, 1] for r in _ESTIMATORS.values()])
            is_defined = errors.isfinite().all(0)
            is_covered = (deviations < _NORMAL_QUANTILE * errors)[:, is_defined]
            fractions = [is_defined.double().mean(), *is_covered.double().mean(1)]
            rows.append([name, f"{length:,}", *(f"{fraction:.1%}" for fraction in fractions)])
    return markdown_table(["innovations", "samples", "not NaN", *_ESTIMATORS], rows)


def speed(folder: Path) -> str:
    """Tabulate the speed against `arch`, on 1,000 windows of 3DC."""
    rows = fits.standard_errors(Bench(folder, torch.device("cpu"), _REPEATS))
    return markdown_table(["work", "against", "result", "range", "per window"], [row[:5] for row in rows])


def main() -> None:
    tables = {"agreement": agreement, "coverage": coverage, "speed": speed}
    folder, names = parse_table_arguments(__doc__, tables)
    for name in names:
        replace_block(RESULTS, f"standard-errors-{name}", tables[name](folder))


if __name__ == "__main__":
    main()
