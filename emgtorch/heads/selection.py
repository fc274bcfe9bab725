"""A head that selects channels or features by sequential forward selection, and fits another head on them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.heads.base import Curve, Head, HeldOut, Objective, sub_state_dict
from emgtorch.heads.calibration import held_out_scores
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import Examples
from emgtorch.heads.gaussian import held_out_accuracy
from emgtorch.heads.registry import HeadSpec, make_head, register
from emgtorch.heads.tags import CodeTags
from emgtorch.options.validation import check_at_least

_SHRINKAGE = 0.01  # The shrinkage of the LDA that scores the candidates.


@register("select")
class ForwardSelection(Head):
    r"""Sequential forward selection of channels or features, followed by another classifier.

    Starting from the empty set, each step adds the best remaining candidate :math:`c` to the selection
    :math:`S`:

    .. math::
        S \leftarrow S \cup \{ \underset{c \notin S}{\operatorname{argmax}}\, A(S \cup \{c\}) \}

    Here :math:`A` is the accuracy of LDA, cross-validated over the training repetitions. Each class therefore
    needs at least two repetitions.

    Args:
        by: Whether the candidates are "channels" or "features".
        then: The head that is fitted on the selected columns.
        count: The number of candidates to select. By default, it is the smallest number whose accuracy is
            within `tolerance` of the best.
        tolerance: The acceptable loss of accuracy, as a fraction. It is ignored if `count` is given.

    Example:
        >>> import emgtorch, torch
        >>> _ = torch.manual_seed(0)
        >>> gains = torch.tensor([[1.0], [1.0], [5.0], [1.0]])  # Only one channel responds to the grip.
        >>> signals = [gain * torch.randn(4, 1000) for gain in (1, gains, 1, gains)]
        >>> decoder = emgtorch.Decoder(["mav"], {"select": {"by": "channels", "count": 1}})
        >>> decoder = decoder.fit(signals, ["rest", "grip", "rest", "grip"], fs=1000.0)
        >>> decoder.predict(gains * torch.randn(4, 300)).labels.tolist()
        ['grip', 'grip']
    """

    columns: Tensor
    """The indices of the selected columns."""

    def __init__(
        self,
        by: Literal["channels", "features"] = "channels",
        then: HeadSpec = "lda",
        count: int | None = None,
        tolerance: float = 0.005,
    ) -> None:
        super().__init__()
        if count is not None:
            check_at_least(1, count=count)
        check_at_least(0, tolerance=tolerance)
        self.by = by
        self.count = count
        self.tolerance = tolerance
        self.then = make_head(then)
        self.code_tags = CodeTags(user_defined=self.then.code_tags.user_defined)
        if self.then.input_tags.raw_windows:
            raise EmgtorchError("forward selection needs a head that takes features")

    def prepare(self, blocks: Sequence[ColumnBlock], objective: Objective) -> None:
        super().prepare(blocks, objective)
        self.candidates: dict[str, list[int]] = {}
        """The column indices of each channel or feature, by its name."""
        block_columns = [(block, column) for block in blocks for column in block.columns]
        for index, (block, column) in enumerate(block_columns):
            channels = {block.channels[k] for k, _ in column.terms}
            if self.by == "channels" and len(channels) > 1:
                raise EmgtorchError(
                    "channels cannot be selected under a feature that mixes them, such as log_covariance"
                )
            candidate = channels.pop() if self.by == "channels" else column.feature
            name = f"{block.name} {candidate}" if len(blocks) > 1 else candidate
            self.candidates.setdefault(name, []).append(index)

    def learn(self, examples: Examples, context: FitContext) -> None:
        examples = examples.sample
        if not examples.folds():
            raise EmgtorchError("forward selection needs at least 2 training repetitions of each class")
        ranked: list[str] = []
        accuracies: list[float] = []

        def column_indices(names: list[str]) -> list[int]:
            return [column for name in names for column in self.candidates[name]]

        while len(ranked) < min(self.count or len(self.candidates), len(self.candidates)):
            candidate_x = {
                name: examples.x[:, column_indices([*ranked, name])]
                for name in self.candidates
                if name not in ranked
            }
            scores = {
                candidate: held_out_accuracy(replace(examples, x=x), self.classes, _SHRINKAGE)
                for candidate, x in candidate_x.items()
            }
            ranked.append(max(scores, key=scores.__getitem__))
            accuracies.append(scores[ranked[-1]])
        min_accuracy = max(accuracies) - self.tolerance
        n_selected = self.count or 1 + next(k for k, value in enumerate(accuracies) if value >= min_accuracy)
        columns = column_indices(ranked[:n_selected])
        self.register_fitted(columns=torch.tensor(columns, device=examples.x.device))
        self.then.prepare([ColumnBlock("selected", (len(self.columns),))], self.objective)
        selected = replace(examples, x=examples.x[:, self.columns])
        self._held_out = held_out_scores(self.then.fit(selected, context), selected, context)
        curve = {"validation": [100 * accuracy for accuracy in accuracies]}
        self.curves["selection"] = Curve(f"{self.by} used", "accuracy (%)", curve, ranked, n_selected)

    def held_out(self) -> HeldOut | None:
        return self._held_out

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.then.prepare([ColumnBlock("selected", (len(tensors["columns"]),))], self.objective)
        self.then.restore(sub_state_dict(tensors, "then."))
        super().restore(tensors)

    def score(self, x: Tensor) -> Tensor:
        return self.then(x[:, self.columns])
