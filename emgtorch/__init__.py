"""A differentiable tensor engine for EMG: features, classifiers and live decoding."""

from emgtorch import functional
from emgtorch.data.loading import load_dataset
from emgtorch.data.reading import read
from emgtorch.data.recording import Recording
from emgtorch.decoder.decoder import Decoder, load
from emgtorch.errors import EmgtorchError, EmgtorchWarning
from emgtorch.features.feature_set import FeatureSet
from emgtorch.features.registry import list_features
from emgtorch.kernels.backend import use_backend

__version__ = "0.1.0"
__all__ = [
    "Decoder",
    "EmgtorchError",
    "EmgtorchWarning",
    "FeatureSet",
    "Recording",
    "functional",
    "list_features",
    "load",
    "load_dataset",
    "read",
    "use_backend",
]
