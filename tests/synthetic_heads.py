"""Helpers that fit heads directly on synthetic columns, without signals or feature extraction."""

import numpy as np
import torch

from emgtorch import FeatureSet
from emgtorch.heads.columns import ColumnBlock
from emgtorch.heads.context import FitContext
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import make_head
from emgtorch.tasks.classification.objective import ClassObjective
from emgtorch.tasks.regression.objective import TargetObjective


def make_blobs(count=600, columns=5, classes=3, seed=0, spread=1.0):
    """Draw (x, y) from Gaussian classes in rotating order.

    Later classes have a larger variance. The class means do not depend on `seed`.
    """
    rng = np.random.default_rng(seed)
    y = np.arange(count) % classes
    means = np.random.default_rng(99).standard_normal((classes, columns))
    return means[y] + spread * rng.standard_normal((count, columns)) * (1 + 0.3 * y[:, None]), y


def standardise(x, like=None):
    """Standardise columns with the mean and standard deviation of `like`, or of `x` itself."""
    like = x if like is None else like
    return (x - like.mean(0)) / like.std(0)


def make_examples(x, y, device="cpu", repetitions=4, **fields):
    """Build `InMemoryExamples` whose windows form consecutive repetitions of equal length."""
    groups = torch.arange(len(y), device=device) * repetitions // len(y)
    x, y = (torch.as_tensor(values, device=device) for values in (x, y))
    return InMemoryExamples(**{"x": x, "y": y, "groups": groups} | fields)


def make_block(features, channels, layout=None, name="emg", **fields):
    """Build the `ColumnBlock` of some features. `channels` may be a string with one letter per channel."""
    columns = FeatureSet(features).columns(channels)
    return ColumnBlock(name, (len(columns),), 1000, list(channels), columns, layout, **fields)


def prepare_head(spec, blocks, outputs, regression=False):
    """Build an unfitted head that is ready for `fit`. `blocks` may be a number of columns."""
    head = make_head(spec)
    blocks = [ColumnBlock("emg", (blocks,))] if isinstance(blocks, int) else blocks
    head.prepare(blocks, (TargetObjective if regression else ClassObjective)(outputs))
    return head


def fit_head(spec, x, y, device="cpu", blocks=None, classes=None, seed=0, **fields):
    """Fit a classifier on class indices (windows,), or a regressor on targets (windows, outputs)."""
    regression = y.ndim == 2
    outputs = y.shape[1] if regression else classes or y.max() + 1
    head = prepare_head(spec, x.shape[1] if blocks is None else blocks, outputs, regression)
    return head.fit(make_examples(x, y, device, **fields), FitContext(seed))


def predict_outputs(head, x):
    """Return a head's scores or estimates for an array, on the CPU."""
    return head(torch.as_tensor(x, device=head.centre.device)).detach().cpu()


def predict_probabilities(head, x):
    return predict_outputs(head, x).softmax(1).numpy()
