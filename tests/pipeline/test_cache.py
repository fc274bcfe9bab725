"""The disk cache of features: concurrency, invalidation and eviction."""

import importlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from conftest import assert_close

from emgtorch import Dataset
from emgtorch.data.windowing import Windowing
from emgtorch.pipeline import cache
from emgtorch.pipeline.cache import FeatureCache
from emgtorch.pipeline.front_end import FrontEnd
from emgtorch.pipeline.modality import Modality


@pytest.fixture
def cached(tiny, tmp_path, monkeypatch):
    """A function that extracts features through the disk cache. Its `calls` has one entry per cache miss."""
    extract = cache.extract_features

    def get(features="rms", trials=tiny.trials, gigabytes=1.0):
        front_end = FrontEnd(
            [Modality("emg", 1000, ["ch1", "ch2", "ch3"], [], [features])], Windowing(200, 100)
        )
        with cache.disk_cache(FeatureCache(str(tmp_path), gigabytes)):
            by_trial = cache.get_features(front_end, Dataset("", trials), torch.device("cpu"))
        return torch.cat([trial_features.x for trial_features in by_trial.values()])

    get.calls = []
    monkeypatch.setattr(
        cache, "extract_features", lambda *arguments: get.calls.append(1) or extract(*arguments)
    )
    return get


def test_disk_cache_computes_once_invalidates_and_evicts(cached, tiny, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(cached, ["rms"] * 4)
    assert len(cached.calls) == 1
    assert all(other.equal(first) for other in others)
    (file,) = tmp_path.glob("*.features")
    file.write_bytes(file.read_bytes()[:-4] + b"oops")
    assert cached().equal(first)
    assert len(cached.calls) == 2
    amplified = [replace(t, signals={"emg": replace(t.main, signal=2 * t.main.signal)}) for t in tiny]
    assert_close(cached(trials=amplified), 2 * first, 1e-6)
    (tmp_path / "unrelated.features").write_bytes(bytes(100_000))
    cached("mav", gigabytes=1.5e-9 * file.stat().st_size)
    assert len(list(tmp_path.glob("*.features"))) == 2
    assert (tmp_path / "unrelated.features").exists()


def test_editing_a_custom_features_helper_invalidates_the_cache(cached, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "cache_helper.py").write_text("def top(x): return x.amax(-1)")
    code = "import emgtorch, cache_helper\n@emgtorch.feature\ndef edited(x): return cache_helper.top(x)"
    (tmp_path / "cache_plugin.py").write_text(code)
    plugin = importlib.import_module("cache_plugin")
    first = cached("edited")
    assert cached("edited").equal(first)
    assert len(cached.calls) == 1
    (tmp_path / "cache_helper.py").write_text("def top(x): return 2 * x.amax(-1)")
    importlib.reload(plugin.cache_helper)
    assert_close(cached("edited"), 2 * first)
