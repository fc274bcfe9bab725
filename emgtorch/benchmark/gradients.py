"""Benchmarks of the cost of gradients, and of the covariance logarithm against torch and pyRiemann."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from emgtorch.benchmark import baselines
from emgtorch.benchmark.timing import Bench, Row, Workload, compare_cost, compare_speed, limit_threads
from emgtorch.feature_sets.feature_set import FeatureSet
from emgtorch.features.extractor import DEFAULT_FS
from emgtorch.models.decoder import Decoder
from emgtorch.options.configs import read_preset

_CHANNELS = 8


def _forward_and_backward(features: FeatureSet, windows: Tensor) -> None:
    features(windows.detach().requires_grad_()).sum().backward()


def _plain_log_covariance(windows: Tensor) -> Tensor:
    """Compute the log covariance with one difference as a user would, in plain float32 torch."""
    signals = torch.cat([windows[..., 1:], windows.diff()], 1)
    signals = signals - signals.mean(2, keepdim=True)
    values, vectors = torch.linalg.eigh(signals @ signals.mT / signals.shape[2])
    return (vectors * values.clamp_min(1e-30).log()[:, None]) @ vectors.mT


def gradients(bench: Bench) -> Iterator[Row]:
    """Time the backward pass of several feature sets, and `log_covariance`, per window of 8 channels."""
    windows = bench.windows(1000)[:, :_CHANNELS].contiguous().to(bench.device)
    feature_sets = {name: FeatureSet([name], DEFAULT_FS) for name in ("htd", "hjorth", "tdar")}
    recommended_features = Decoder.preset("recommended").config.default_features
    feature_sets["the features of recommended"] = FeatureSet(recommended_features, DEFAULT_FS)

    def forward_job(features: FeatureSet) -> Workload:
        return Workload(functools.partial(features, windows), len(windows))

    with limit_threads(1):
        for name, features in feature_sets.items():
            jobs = {
                "forward": forward_job(features),
                "both": Workload(functools.partial(_forward_and_backward, features, windows), len(windows)),
            }
            times = bench.time(jobs)
            work = f"{name}, forward and backward"
            yield compare_cost(work, "forward alone", times["both"], times["forward"])
        jobs = {
            "htd": forward_job(feature_sets["htd"]),
            "flat": forward_job(FeatureSet(read_preset("htd_lda")["features"], DEFAULT_FS)),
        }
        times = bench.time(jobs)
        yield compare_cost("Hudgins' set with flat steps", "htd", times["flat"], times["htd"])
        work = "log_covariance with one difference"
        kernel_job = forward_job(FeatureSet([{"log_covariance": {"differences": 1}}], DEFAULT_FS))
        torch_job = Workload(lambda: _plain_log_covariance(windows), len(windows))
        times = bench.time({"emgtorch": kernel_job, "baseline": torch_job})
        yield compare_speed(work, "plain torch with eigh", *times.values())
        if baselines.is_installed("pyriemann"):
            stacked = baselines.stack_differences(windows.cpu().double().numpy())
            pyriemann_job = Workload(lambda: baselines.pyriemann_tangents(stacked), len(stacked))
            times = bench.time({"emgtorch": kernel_job, "baseline": pyriemann_job})
            yield compare_speed(work, "pyRiemann", *times.values())
