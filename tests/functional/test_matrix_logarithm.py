"""The matrix logarithm by products, and the form of `log_covariance` that uses it for ONNX."""

import numpy as np
import pytest
import scipy.linalg
import torch
from conftest import assert_close

import emgtorch
from emgtorch.functional import covariance
from emgtorch.functional.matrix_logarithm import matrix_logarithm


def rotated(eigenvalues):
    """Return the symmetric matrix with these eigenvalues and fixed, random eigenvectors."""
    size = len(eigenvalues)
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size))).Q
    return (vectors * eigenvalues) @ vectors.T


@pytest.mark.parametrize("size", [2, 20, 64])
@pytest.mark.parametrize(("lowest", "highest"), [(1e-4, 64), (1e-2, 2), (1e-8, 20), (50, 60), (1e-6, 1e-5)])
def test_logarithm_is_exact_between_the_bounds(size, lowest, highest):
    eigenvalues = np.geomspace(lowest, highest, size)
    actual = matrix_logarithm(torch.from_numpy(rotated(eigenvalues))[None], lowest, highest)[0]
    # Rounding the matrix already changes its logarithm by about the condition number times epsilon.
    assert_close(actual, rotated(np.log(eigenvalues)), 1e-8 + 1e-15 * highest / lowest)


def test_logarithm_equals_scipys():
    matrix = np.cov(np.random.default_rng(1).standard_normal((6, 9)))
    assert_close(matrix_logarithm(torch.from_numpy(matrix)[None], 1e-4, 10)[0], scipy.linalg.logm(matrix))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
@pytest.mark.parametrize("shrinkage", [1e-7, 1e-4, 5.0])
def test_covariance_by_products_equals_that_by_eigendecomposition(unit, shrinkage, monkeypatch):
    x = unit * torch.randn(5, 10, 50, dtype=torch.float64)
    x[1, 0] = 3 * unit  # A flat channel.
    x[2] = 0
    x[3, 1:] = 0  # All variance is in one channel, which gives the largest eigenvalue and condition number.
    x[4] = x[4, :1]  # Bridged electrodes.
    features = emgtorch.FeatureSet([{"log_covariance": {"differences": 1, "shrinkage": shrinkage}}])
    with emgtorch.use_backend("torch"):
        expected = features(x)
    monkeypatch.setattr(covariance, "is_onnx_export", lambda: True)
    monkeypatch.setattr(torch.linalg, "eigh", None)
    assert_close(features(x), expected, 1e-7)


def test_shrinkage_below_the_rounding_error_gives_finite_values(monkeypatch):
    monkeypatch.setattr(covariance, "is_onnx_export", lambda: True)
    bridged = torch.randn(20, 1, 50).expand(-1, 10, -1)
    assert covariance.log_covariance(bridged, 1, 1e-30).isfinite().all()
