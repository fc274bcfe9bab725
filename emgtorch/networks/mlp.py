"""A multilayer perceptron on features."""

from torch import Tensor, nn
from torch.nn.functional import gelu

from emgtorch.heads.base import Examples, head
from emgtorch.networks.base import Network, Whitener
from emgtorch.options import at_least


class Perceptron(nn.Module):
    """One hidden layer beside a linear path, on whitened inputs.

    The linear path starts as LDA and the hidden layer as silent, so training only has to add to LDA.
    Outputs beyond the classes start at zero.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, noise: float) -> None:
        super().__init__()
        at_least(1, hidden=hidden)
        self.whitener, self.linear = Whitener(inputs, noise), nn.Linear(inputs, outputs)
        self.hidden, self.output = nn.Linear(inputs, hidden), nn.Linear(hidden, outputs, bias=False)
        for weight in *self.linear.parameters(), self.output.weight:
            nn.init.zeros_(weight)

    def initialise(self, x: Tensor, y: Tensor) -> None:
        """Set the whitening and the linear path from the training windows."""
        self.whitener.fit(x, y)
        white, variance = (x - self.whitener.centre) @ self.whitener.matrix, 1 + self.whitener.noise**2
        for k in y.unique():
            mean = white[y == k].mean(0)
            self.linear.weight[k], self.linear.bias[k] = (
                mean / variance,
                -mean.square().sum() / (2 * variance),
            )

    def forward(self, x: Tensor) -> Tensor:
        white = self.whitener(x)
        return self.linear(white) + self.output(gelu(self.hidden(white)))


@head("mlp")
class MLP(Network):
    """One hidden layer on whitened features, with `noise` added while training."""

    body: Perceptron

    def __init__(
        self,
        hidden: int = 256,
        noise: float = 2.5,
        epochs: int = 40,
        patience: int = 6,
        batch_size: int = 128,
        learning_rate: float = 5e-4,
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        self.hidden, self.noise = hidden, noise

    def _build(self) -> nn.Module:
        return Perceptron(sum(block.size for block in self.blocks), self.hidden, self.classes, self.noise)

    def _initialise(self, examples: Examples) -> None:
        self.body.initialise(examples.x, examples.y)
