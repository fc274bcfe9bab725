"""A multilayer perceptron on features."""

from torch import nn

from emgtorch.heads.base import Examples, head
from emgtorch.networks.base import Network, Whitener
from emgtorch.options import at_least


def perceptron(inputs: int, hidden: int, outputs: int, noise: float) -> nn.Sequential:
    """A whitener, one hidden layer and an output layer."""
    at_least(1, hidden=hidden)
    return nn.Sequential(Whitener(inputs, noise), nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, outputs))


@head("mlp")
class MLP(Network):
    """One hidden layer on whitened features, with `noise` added while training."""

    body: nn.Sequential

    def __init__(
        self, hidden: int = 256, noise: float = 1.5, epochs: int = 40, patience: int = 6, batch_size: int = 128, learning_rate: float = 2e-3
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        self.hidden, self.noise = hidden, noise

    def _build(self) -> nn.Module:
        return perceptron(sum(block.size for block in self.blocks), self.hidden, self.classes, self.noise)

    def _initialise(self, examples: Examples) -> None:
        self.body[0].fit(examples.x, examples.y)
