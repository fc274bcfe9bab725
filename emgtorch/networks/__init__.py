"""Neural-network heads, and the code that trains them with PyTorch Lightning.

Importing this package registers every network. The networks are plain `nn.Module`s, so a saved one loads
and predicts without importing Lightning.
"""

import importlib
import pkgutil

_LIGHTNING_MODULES = "callbacks", "environment", "fit_state", "fitting", "module", "user_module"

for _module in pkgutil.iter_modules(__path__):
    if _module.name not in _LIGHTNING_MODULES:
        importlib.import_module(f"{__name__}.{_module.name}")
