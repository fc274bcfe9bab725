"""Several heads on the same columns."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import ColumnBlock, Head, Objective, within
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import HeadSpec, make_head, register
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags


@register("ensemble")
class Ensemble(Head):
    """The mean of the members' probabilities, or of their estimates."""

    def __init__(self, members: Sequence[HeadSpec]) -> None:
        super().__init__()
        self._members = [make_head(member) for member in members]
        if not members or any(
            member.input_tags.raw_windows or member.input_tags.sequential for member in self._members
        ):
            raise EmgtorchError("an ensemble needs one or more members, each on the features of one window")
        self.members = nn.ModuleList(self._members)
        self.task_tags = TaskTags(
            classification=all(member.task_tags.classification for member in self._members),
            regression=all(member.task_tags.regression for member in self._members),
        )
        self.input_tags = InputTags(
            max_columns=min(member.input_tags.max_columns for member in self._members)
        )
        self.fit_tags = FitTags(out_of_core=any(member.fit_tags.out_of_core for member in self._members))
        self.code_tags = CodeTags(user_defined=any(member.code_tags.user_defined for member in self._members))

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        for member in self._members:
            member.prepare(blocks, objective)

    def sampling(self) -> list[str]:
        return [f"member {k} of the head" for k, member in enumerate(self._members, 1) if member.sampling()]

    def learn(self, examples: Examples, context: FitContext) -> None:
        for member in self._members:
            self.curves |= member.fit(examples, context).curves

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for k, member in enumerate(self._members):
            member.restore(within(tensors, f"members.{k}."))
        super().restore(tensors)

    def score(self, x: Tensor) -> Tensor:
        return self.objective.average(torch.stack([member(x) for member in self._members]))
