"""The `end_to_end` head: learnt spatial and temporal filters in front of differentiable EMG features."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d

from emgtorch.features.extractor import Extractor
from emgtorch.features.registry import Features, resolve_features
from emgtorch.features.user import UserFeature
from emgtorch.functional.inputs import convolve_full_precision
from emgtorch.heads.examples import InMemoryExamples
from emgtorch.heads.registry import register
from emgtorch.heads.tags import CodeTags, InputTags
from emgtorch.networks.base import Network
from emgtorch.networks.mlp import Perceptron
from emgtorch.options.validation import Spec, check_at_least

_DEFAULT_FEATURES: tuple[Spec, ...] = (
    "ar_garch",
    {"hjorth": {"log": True}},
    {"mav": {"log": True}},
    {"wl": {"log": True}},
    "zc",
    "ssc",
)
_KERNEL_SCALE = 0.1  # Autoregressive features are very sensitive to the temporal filter, so it learns slowly.


class _Filters(nn.Module):
    """A spatial filter, followed by a short FIR filter on each channel.

    Both are residual and start at zero, so the layer starts as the identity, apart from cropping the edges.
    """

    def __init__(self, channels: int, taps: int, frozen: bool) -> None:
        super().__init__()
        self.spatial = nn.Parameter(torch.zeros(channels, channels), requires_grad=not frozen)
        self.temporal = nn.Parameter(torch.zeros(channels, 1, taps), requires_grad=not frozen)

    def forward(self, x: Tensor) -> Tensor:
        """Filter the windows: (batch, channels, time) -> (batch, channels, time - taps + 1)."""
        x = x + self.spatial @ x
        residual = convolve_full_precision(conv1d, x, self.temporal * _KERNEL_SCALE, groups=x.shape[1])
        return x[..., self.temporal.shape[-1] // 2 :][..., : residual.shape[-1]] + residual


@register("end_to_end")
class EndToEnd(Network):
    r"""Learnable filters, EMG features and an MLP, trained jointly on raw windows.

    The features are differentiable, so gradients pass through them to the filters:

    .. math::

        u = (I + S)\, x, \qquad
        v_{c,t} = u_{c,\, t + \lfloor K/2 \rfloor} + 0.1 \sum_{k=0}^{K-1} w_{c,k}\, u_{c,\, t+k}, \qquad
        g(x) = \operatorname{MLP}\big(\phi(v)\big)

    Here :math:`x` is a window, :math:`S` the spatial filter, :math:`w_c` the temporal filter of channel
    :math:`c` with :math:`K` taps, :math:`\phi` the features, and :math:`g` the class scores or estimates.
    :math:`S` and :math:`w` start at zero, so training starts from the `mlp` head on the unfiltered signal.

    Layers, with the shape of their output for one window (channels, time):

    1. Spatial filter: (channels, time).
    2. Temporal filter on each channel: (channels, time - taps + 1).
    3. Features: (columns,).
    4. The network of the `mlp` head: (outputs,).

    Args:
        features: Features of the filtered signal, as for `FeatureSet`. The model's `features` are not used.
        taps: Kernel size of the temporal filters, in samples.
        frozen: Keep both filters at the identity, and train only the MLP.
        hidden: Number of hidden units of the MLP.
        noise: Standard deviation of the training noise on the whitened features, as for `mlp`.
        epochs: Maximum number of epochs.
        patience: Number of epochs without a lower validation loss before early stopping.
        batch_size: Number of windows in a batch.
        learning_rate: Default learning rate of the optimizer.

    Example:
        >>> import emgtorch
        >>> emgtorch.Decoder(head={"end_to_end": {"features": ["rms", "wl"], "taps": 7}})
        <Decoder end_to_end: not fitted>
    """

    input_tags = InputTags(raw_windows=True)
    body: Any

    def __init__(
        self,
        features: Features = _DEFAULT_FEATURES,
        taps: int = 5,
        frozen: bool = False,
        hidden: int = 256,
        noise: float = 2.5,
        epochs: int = 15,
        patience: int = 4,
        batch_size: int = 128,
        learning_rate: float = 5e-4,
    ) -> None:
        super().__init__(epochs, patience, batch_size, learning_rate)
        check_at_least(1, taps=taps)
        self.code_tags = CodeTags(
            user_defined=any(isinstance(choice.feature, UserFeature) for choice in resolve_features(features))
        )
        self.features = features
        self.taps = taps
        self.frozen = frozen
        self.hidden = hidden
        self.noise = noise

    def build(self) -> nn.Module:
        block = self.blocks[0]
        features = copy.deepcopy(Extractor(self.features, block.fs))  # The user's modules stay unchanged.
        mlp = Perceptron(
            len(features.names(*block.shape)), self.hidden, self.outputs, self.noise, self.objective
        )
        return nn.Sequential(
            nn.Unflatten(1, block.shape),
            _Filters(block.shape[0], self.taps, self.frozen),
            features,
            mlp,
        )

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        # Before format 8, the weights of a module among the features were neither trained nor stored.
        super().restore(self.body[2].state_dict(prefix="body.2.") | dict(tensors))

    def initialise(self, examples: InMemoryExamples) -> None:
        self.body[-1].initialise(self.body[:-1](examples.x), examples.y)

    def reinitialise(self, examples: InMemoryExamples, freeze: bool) -> None:
        self.body[-1].reinitialise(self.body[:-1](examples.x), examples.y, freeze)
