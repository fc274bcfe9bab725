"""The report of a user's own method says how it was really trained. The data is simulated."""

import pytest
from own_methods import Manual, Mixer, Penalised, Plain

import emgtorch
from emgtorch import Decoder, Training


def setup_of(features, head, data):
    model = Decoder(features, head, training=Training(max_epochs=1), calibrate=False)
    return emgtorch.evaluate(model, data).summary.subjects["1"]


@pytest.mark.parametrize(
    ("head", "stated", "absent"),
    [
        (Plain, ["AdamW", "cross-entropy", "clipped to a norm of 5"], ["module's own", "by the module"]),
        (
            Penalised,
            ["module's own optimizers", "loss was defined by the module", "clipped to a norm of 5"],
            ["AdamW", "cross-entropy", "0.003"],
        ),
        (Manual, ["handled its own gradients", "gradient_clip_val defined by the module"], ["clipped"]),
    ],
)
def test_the_text_claims_no_default_that_the_module_replaces(head, stated, absent, tiny):
    text = " ".join(setup_of(["mav"], head, tiny).setup.values())
    assert [phrase for phrase in stated if phrase not in text] == []
    assert [phrase for phrase in absent if phrase in text] == []


@pytest.mark.parametrize(
    ("head", "is_learnable", "status"),
    [
        ("mlp", True, "trained jointly with the network"),
        ("mlp", False, "kept fixed"),
        ("lda", True, "kept fixed"),
    ],
)
def test_the_text_says_whether_a_features_parameters_were_trained(head, is_learnable, status, tiny):
    text = " ".join(setup_of([Mixer().requires_grad_(is_learnable)], head, tiny).setup.values())
    assert f"The parameters of Mixer were {status}." in text


def test_the_feature_space_is_that_of_the_features_and_not_of_the_samples(tiny, monkeypatch):
    widths = set()
    monkeypatch.setattr(
        "emgtorch.tasks.classification.task.project_on_discriminants",
        lambda by_class: widths.update(x.shape[1] for x in by_class.values()) or {},
    )
    setup_of([Mixer(), "mav"], "mlp", tiny)
    assert widths == {2 + 3}
