"""What gradients cost, and the covariance logarithm against pyRiemann."""

import functools
from collections.abc import Iterator

from torch import Tensor

from emgtorch.benchmark import peers
from emgtorch.benchmark.timing import Bench, Job, Row, compare, threads
from emgtorch.configs import read_preset
from emgtorch.features.feature_set import FeatureSet

_CHANNELS = 8


def _both_ways(features: FeatureSet, windows: Tensor) -> None:
    features(windows.detach().requires_grad_()).sum().backward()


def gradients(bench: Bench) -> Iterator[Row]:
    """Times are for one window of 8 channels."""
    windows = bench.windows(1000)[:, :_CHANNELS].contiguous().to(bench.device)
    sets = {name: FeatureSet([name]) for name in ("htd", "hjorth", "tdar")}
    sets["the features of recommended"] = FeatureSet(read_preset("recommended")["features"])

    def forward(features: FeatureSet) -> Job:
        return Job(functools.partial(features, windows), len(windows))

    with threads(1):
        for name, features in sets.items():
            jobs = {
                "forward": forward(features),
                "both": Job(functools.partial(_both_ways, features, windows), len(windows)),
            }
            yield compare(
                f"{name}, forward and backward", "forward alone", *bench.time(jobs).values(), word="the time"
            )
        jobs = {"htd": forward(sets["htd"]), "flat": forward(FeatureSet(read_preset("htd_lda")["features"]))}
        yield compare("Hudgins' set with flat steps", "htd", *bench.time(jobs).values(), word="the time")
        if peers.installed("pyriemann"):
            stacked = peers.with_differences(windows.cpu().double().numpy())
            jobs = {
                "ours": forward(FeatureSet([{"log_covariance": {"differences": 1}}])),
                "theirs": Job(lambda: peers.pyriemann_tangents(stacked), len(stacked)),
            }
            yield compare("log_covariance with one difference", "pyRiemann", *bench.time(jobs).values())
