"""The scikit-learn transformer that `FeatureSet.as_sklearn` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from emgtorch.features.extractor import Extractor
from emgtorch.features.offsets import warn_about_window_offsets
from emgtorch.features.registry import Features
from emgtorch.functional.inputs import as_float


class FeatureTransformer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer from windows (windows, channels, time) to a feature matrix.

    Args:
        features: The features, as `FeatureSet` takes them.
        fs: The sampling rate, in Hz.

    Attributes:
        n_features_in_: The number of channels seen by `fit`.
    """

    def __init__(self, features: Features, fs: float) -> None:
        self.features = features
        self.fs = fs

    def fit(self, X: Any, y: Any = None) -> "FeatureTransformer":
        """Record the number of channels, and warn about a dominant offset. Nothing else is learnt.

        Args:
            X: Windows (windows, channels, time).
            y: Ignored.

        Returns:
            This transformer.
        """
        self.n_features_in_ = np.shape(X)[-2]
        warn_about_window_offsets(Extractor(self.features, self.fs), as_float(X))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Compute the features of each window.

        Args:
            X: Windows (windows, channels, time).

        Returns:
            The feature matrix (windows, features).
        """
        return Extractor(self.features, self.fs)(X).detach().cpu().numpy()

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """Return the name of each column of the feature matrix.

        Args:
            input_features: The channel names. The default is "ch1", "ch2" and so on.

        Returns:
            An array (features,) of strings.
        """
        channels = self.n_features_in_ if input_features is None else list(input_features)
        return np.array(Extractor(self.features, self.fs).names(channels), dtype=object)
