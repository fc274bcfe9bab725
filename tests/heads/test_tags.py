"""The tags of each head, on which the rest of the library acts."""

from dataclasses import FrozenInstanceError, asdict

import pytest

import emgtorch.networks  # noqa: F401  (It registers the networks.)
from emgtorch.heads.registry import make_head

LINEAR = {"classification", "needs_polarity_alignment", "out_of_core"}
NETWORK = LINEAR | {"regression", "is_network", "trains_features", "early_stopping", "uses_trainer"}
BURSTS = {"detection", "needs_trailing_rest", "sequential"}
FLAGS = {
    "lda": LINEAR,
    "qda": LINEAR,
    "mmld": LINEAR - {"out_of_core"},
    "svm": LINEAR - {"out_of_core"},
    "adaptive": LINEAR - {"out_of_core"} | {"adaptive"},
    "ridge": LINEAR - {"classification"} | {"regression"},
    "kernel_ridge": {"regression", "needs_polarity_alignment"},
    "mlp": NETWORK,
    "fusion": NETWORK | {"allows_missing_modality"},
    "convnet": NETWORK | {"raw_windows"},
    "end_to_end": NETWORK | {"raw_windows"},
    "tcn": NETWORK | {"sequential"},
    "gru": NETWORK - {"classification"} | {"sequential"},
    "dtw": BURSTS,
    "gesture_gru": BURSTS | {"uses_trainer"},
}


@pytest.mark.parametrize("name", FLAGS)
def test_each_head_has_the_expected_tags(name):
    head = make_head(name)
    tags = asdict(head.task_tags) | asdict(head.input_tags) | asdict(head.fit_tags) | asdict(head.code_tags)
    assert {tag for tag, value in tags.items() if value is True} == FLAGS[name]
    assert (tags["latency_s"] != 0) == tags["detection"]
    assert tags["spare_channels"] == 0


@pytest.mark.parametrize("group", ["task_tags", "input_tags", "fit_tags", "code_tags"])
def test_tags_are_immutable(group):
    tags = getattr(make_head("lda"), group)
    with pytest.raises(FrozenInstanceError):
        setattr(tags, *next(iter(asdict(tags).items())))
