"""`FeatureSet`, a torch module that computes several features of the same windows."""

import copy
from typing import TYPE_CHECKING

from torch import Tensor

from emgtorch.features.extractor import Extractor
from emgtorch.functional.inputs import Signal
from emgtorch.runtime.optional_imports import import_optional

if TYPE_CHECKING:
    from emgtorch.features.transformer import FeatureTransformer


class FeatureSet(Extractor):
    """Compute features of windows: (..., channels, time) -> (..., n_features).

    The output is differentiable. Its columns are ordered by feature, then by channel, then by component.

    Args:
        features: A feature, or a list of them. Each is a name from `list_features()`,
            {name: {option: value}}, another `FeatureSet`, or your own function or `nn.Module`. That maps
            (windows, channels, time) to (windows, channels) or (windows, channels, k), or for the whole
            window to (windows,) or (windows, k). Every named feature also accepts `log: True`, for the
            logarithm of its magnitude.
        fs: The sampling rate in Hz.

    Attributes:
        submodules: The features that are modules, in order. They are registered, so `parameters`,
            `state_dict` and `to` include them.

    Example:
        >>> import emgtorch, torch
        >>> features = emgtorch.FeatureSet(["rms", {"ar": {"order": 2}}], fs=1000.0)
        >>> features(torch.randn(5, 1, 200)).shape
        torch.Size([5, 3])
        >>> features.names(["biceps"])
        ['biceps:rms', 'biceps:ar.1', 'biceps:ar.2']
    """

    if TYPE_CHECKING:  # `nn.Module` types its call as returning `Any`.

        def __call__(self, windows: Signal) -> Tensor:
            """Compute the features of windows (..., channels, time), as `forward` does."""

    def as_sklearn(self) -> "FeatureTransformer":
        """Wrap the features as a scikit-learn transformer.

        Returns:
            A transformer from arrays of shape (windows, channels, time) to (windows, n_features).

        Example:
            >>> import emgtorch, numpy as np
            >>> transformer = emgtorch.FeatureSet(["rms", "wl"]).as_sklearn()
            >>> transformer.fit_transform(np.ones((5, 3, 200))).shape
            (5, 6)
        """
        import_optional("sklearn", "sklearn")
        from emgtorch.features.transformer import FeatureTransformer

        return FeatureTransformer([copy.deepcopy(self).eval()] if self.submodules else self.specs, self.fs)
