"""Several heads on the same columns."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Block, Examples, Head, head, make_head, within
from emgtorch.options import Spec


@head("ensemble")
class Ensemble(Head):
    """The mean of the members' probabilities."""

    def __init__(self, members: Sequence[Spec]) -> None:
        super().__init__()
        self._members = [make_head(member) for member in members]
        if not members or any(member.takes_raw_windows for member in self._members):
            raise EmgtorchError("an ensemble needs one or more members, each of which takes features")
        self.members = nn.ModuleList(self._members)

    def prepare(self, blocks: Sequence[Block], classes: int) -> None:
        super().prepare(blocks, classes)
        for member in self._members:
            member.prepare(blocks, classes)

    def _fit(self, examples: Examples) -> None:
        for member in self._members:
            self.curves |= member.fit(examples).curves

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for k, member in enumerate(self._members):
            member.restore(within(tensors, f"members.{k}."))
        super().restore(tensors)

    def _scores(self, x: Tensor) -> Tensor:
        return torch.stack([member(x).softmax(1) for member in self._members]).mean(0).log()
