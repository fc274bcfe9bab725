"""User-defined networks: the builder function's arguments, options and errors."""

import pytest
import torch
from synthetic_heads import prepare_head
from torch import nn

import emgtorch
from emgtorch import EmgtorchError
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.registry import USER_HEADS, make_head


@pytest.fixture(autouse=True)
def _restore_registry(monkeypatch):
    monkeypatch.delitem(USER_HEADS, "two_layers", raising=False)  # A doctest registers the same name.
    before = set(USER_HEADS)
    yield
    for name in set(USER_HEADS) - before:
        del USER_HEADS[name]


def two_layers(inputs, outputs, hidden=8, epochs=3):
    return nn.Sequential(nn.Linear(inputs, hidden), nn.Linear(hidden, outputs))


@pytest.mark.parametrize(
    ("decorator", "name"),
    [
        (lambda: emgtorch.head, "two_layers"),
        (emgtorch.head, "two_layers"),
        (lambda: emgtorch.head("custom"), "custom"),
        (lambda: emgtorch.head(name="custom"), "custom"),
    ],
    ids=["bare", "called", "positional", "keyword"],
)
def test_each_form_of_the_decorator_names_the_function_and_returns_it(decorator, name):
    assert decorator()(two_layers) is two_layers
    assert list(make_head(two_layers).spec) == [name]


def test_an_option_goes_to_the_builder_or_to_the_training():
    emgtorch.head(two_layers)
    head = prepare_head({"two_layers": {"hidden": 5, "batch_size": 7}}, 4, 2)
    assert [tuple(layer.weight.shape) for layer in head.body[1]] == [(5, 4), (2, 5)]
    assert (head.epochs, head.batch_size, head.patience) == (3, 7, 6)


def test_a_builder_of_three_arguments_gets_raw_windows():
    def raw(channels, /, samples, outputs, *, bias=True):
        return nn.Sequential(nn.Conv1d(channels, outputs, samples, bias=bias), nn.Flatten())

    head = prepare_head(raw, [ColumnBlock("emg", (3, 10))], 2)
    assert head.body[1][0].weight.shape == (2, 3, 10)
    assert head.score(torch.zeros(5, 30)).shape == (5, 2)


def test_invalid_builder_raises_a_clear_error():
    with pytest.raises(EmgtorchError, match=r"must return an nn\.Module, not None"):
        prepare_head(lambda inputs, outputs: None, 4, 2)
    with pytest.raises(EmgtorchError, match=r"here \(5, 2\), not \(5, 3\)"):
        prepare_head(lambda inputs, outputs: nn.Linear(inputs, 3), 4, 2).score(torch.zeros(5, 4))
    with pytest.raises(EmgtorchError, match="a head is a name"):
        make_head(lambda inputs: nn.Identity())


def test_a_lambda_needs_a_name():
    with pytest.raises(EmgtorchError, match="name"):
        emgtorch.head(lambda inputs, outputs: nn.Linear(inputs, outputs))


def test_lazy_layer_is_materialised_before_training():
    assert prepare_head(lambda inputs, outputs: nn.LazyLinear(outputs), 4, 2).body[1].weight.shape == (2, 4)
