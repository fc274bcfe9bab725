"""Causal context for features: their running averages."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Memory:
    """Puts beside each column its exponential average over each of `spans` seconds.

    An average starts as the plain mean of what it has seen. Windows that are not finite leave it alone.
    """

    def __init__(self, spans: Sequence[float], step_s: float) -> None:
        self._rates = np.array([1 - math.exp(-step_s / span) for span in spans], np.float32)[:, None]
        self._averages: np.ndarray | None = None
        self._seen = 0

    def __call__(self, x: Tensor) -> Tensor:
        """(windows, columns) -> (windows, (1 + spans) * columns), for consecutive windows."""
        if len(self._rates) == 0:
            return x
        rows = x.cpu().numpy()
        if self._averages is None:
            self._averages = np.zeros((len(self._rates), rows.shape[1]), np.float32)
        history = np.full((len(rows), *self._averages.shape), np.nan, np.float32)
        for k in np.flatnonzero(np.isfinite(rows).all(1)):
            self._seen += 1
            self._averages += np.maximum(self._rates, 1 / self._seen) * (rows[k] - self._averages)
            history[k] = self._averages
        return torch.cat([x, torch.from_numpy(history).flatten(1).to(x.device)], 1)
