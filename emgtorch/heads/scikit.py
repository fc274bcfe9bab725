"""Any scikit-learn classifier as a head."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.extras import require
from emgtorch.heads.base import Examples, Head, head
from emgtorch.options import unknown


@head("sklearn")
class ScikitLearn(Head):
    """`estimator` is a class name, such as "RandomForestClassifier", and `options` are its arguments.

    An estimator cannot be stored without pickle. So a saved model holds the training features, and
    loading fits again with the same seed. Only scikit-learn's own classifiers can be named.
    """

    points: Tensor
    targets: Tensor
    seed: Tensor

    def __init__(self, estimator: str, options: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        known = dict(require("sklearn.utils", "sklearn").all_estimators("classifier"))
        name = estimator.rpartition(".")[2]
        if name not in known:
            raise unknown("scikit-learn classifier", estimator, known)
        try:
            self.estimator = known[name](**(options or {}))
        except TypeError as error:
            raise EmgtorchError(f"{name}: {error}") from error

    def _refit(self) -> None:
        if self.estimator.get_params().get("random_state", 0) is None:
            self.estimator.set_params(random_state=int(self.seed))
        try:
            self.estimator.fit(self.points.cpu().numpy(), self.targets.cpu().numpy())
        except ValueError as error:
            raise EmgtorchError(f"{type(self.estimator).__name__}: {error}") from error

    def _fit(self, examples: Examples) -> None:
        self.keep(points=examples.x, targets=examples.y, seed=torch.tensor(examples.seed))
        self._refit()

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        super().restore(tensors)
        self._refit()

    def _scores(self, x: Tensor) -> Tensor:
        points = x.detach().cpu().numpy()
        if hasattr(self.estimator, "predict_proba"):
            scores = torch.as_tensor(self.estimator.predict_proba(points)).log()
        elif hasattr(self.estimator, "decision_function"):
            scores = torch.as_tensor(self.estimator.decision_function(points))
            scores = torch.stack([-scores, scores], 1) / 2 if scores.ndim == 1 else scores
        else:
            scores = torch.as_tensor(self.estimator.predict(points)[:, None] == self.estimator.classes_).log()
        result = x.new_zeros(len(x), self.classes)
        result[:, ~self.absent] = scores.to(x)
        return result
