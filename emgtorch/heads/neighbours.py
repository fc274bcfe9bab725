"""Nearest neighbours."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from emgtorch.functional.inputs import widest
from emgtorch.heads.base import Head
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags
from emgtorch.options import at_least


@register("knn")
class KNN(Head):
    """The probability of a class is its share of the `k` nearest training windows."""

    code_tags = CodeTags(no_gradient_reason="knn counts neighbours, and a count has no gradient")
    points: Tensor
    targets: Tensor

    def __init__(self, k: int = 5) -> None:
        super().__init__()
        at_least(1, k=k)
        self.k = k

    def learn(self, examples: Examples, context: FitContext) -> None:
        self.keep(points=examples.sample.x, targets=examples.y)

    def score(self, x: Tensor) -> Tensor:
        nearest = torch.cdist(widest(x), widest(self.points)).topk(
            min(self.k, len(self.points)), largest=False
        )
        return one_hot(self.targets[nearest.indices], self.classes).float().mean(1).log()
