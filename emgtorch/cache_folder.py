"""The one folder in which emgtorch keeps what it can fetch or compute again."""

import os
from pathlib import Path

from platformdirs import user_cache_dir


def cache_folder() -> Path:
    """Where downloads, extracted features and compiled kernels are kept. EMGTORCH_CACHE overrides it."""
    return Path(os.environ.get("EMGTORCH_CACHE") or user_cache_dir("emgtorch"))
