"""A head that averages the predictions of several heads on the same features."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Head, Objective, sub_state_dict
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.registry import HeadSpec, make_head, register
from emgtorch.heads.tags import CodeTags, FitTags, InputTags, TaskTags


@register("ensemble")
class Ensemble(Head):
    r"""An ensemble that averages its members' probabilities (soft voting), or their regression estimates.

    .. math::
        p(k \mid x) = \frac{1}{M} \sum_{m=1}^{M} p_m(k \mid x)

    Here :math:`p_m(k \mid x)` is the probability that member :math:`m` of :math:`M` gives to class :math:`k`
    for the features :math:`x`. The members are fitted independently, on the same training set.

    Args:
        members: One or more heads, each a name or {name: options}. They must work on the features of single
            windows, which excludes heads on raw windows and sequence models.

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> rest, grip = torch.randn(4, 2000), 5 * torch.randn(4, 2000)
        >>> decoder = emgtorch.Decoder(["mav"], {"ensemble": {"members": ["lda", {"knn": {"k": 3}}]}})
        >>> decoder = decoder.fit([rest, grip], ["rest", "grip"], fs=1000.0)
        >>> decoder.predict(5 * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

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

    def subsampled_parts(self) -> list[str]:
        return [
            f"member {k} of the head"
            for k, member in enumerate(self._members, 1)
            if member.subsampled_parts()
        ]

    def learn(self, examples: Examples, context: FitContext) -> None:
        for member in self._members:
            self.curves |= member.fit(examples, context).curves

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for k, member in enumerate(self._members):
            member.restore(sub_state_dict(tensors, f"members.{k}."))
        super().restore(tensors)

    def score(self, x: Tensor) -> Tensor:
        return self.objective.average(torch.stack([member(x) for member in self._members]))
