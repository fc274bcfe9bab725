"""Heads that Lightning trains. They are plain modules, so a saved one loads without Lightning."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    if _module.name not in ("callbacks", "environment", "fitting", "module"):  # These import Lightning.
        importlib.import_module(f"{__name__}.{_module.name}")
