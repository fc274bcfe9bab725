"""Fewer signals from a high-density recording: the principal components of its channels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from emgtorch.functional.inputs import centre

_SAMPLES = 100_000  # from all the recordings together
_PIECE = 100  # samples, each centred on its own, so that drift and offsets play no part


def principal_components(signals: Sequence[Tensor], count: int) -> list[list[float]]:
    """(count, channels): the mixes of the channels that hold the most power, with each recording weighing
    alike.
    """
    covariance = torch.zeros(len(signals[0]), len(signals[0]), dtype=torch.float64)
    for signal in signals:
        length = min(_PIECE, signal.shape[1])
        pieces = signal.detach().unfold(1, length, length)
        pieces = centre(pieces[:, :: 1 + pieces.shape[1] * length * len(signals) // _SAMPLES].cpu().double())
        samples = pieces.nan_to_num(0, 0, 0).flatten(1)
        products = samples @ samples.T
        covariance += products / products.trace().clamp_min(1e-300)
    mixes = torch.linalg.eigh(covariance).eigenvectors.T.flip(0)[:count]
    largest = mixes.gather(1, mixes.abs().argmax(1, keepdim=True))
    return (mixes * largest.sign()).float().tolist()
