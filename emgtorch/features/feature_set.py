"""The module that the pickles of emgtorch 0.4 and earlier name as the home of `FeatureSet`.

Nothing imports it but `pickle` and `torch.load`.
"""

from pkgutil import resolve_name
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "FeatureSet":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name("emgtorch:FeatureSet")
