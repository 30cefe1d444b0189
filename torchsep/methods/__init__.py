"""Layers, each of which turns the mixture and the current estimate of every source into a better one.

Every module here is imported, so a `Layer` subclass is usable in a stack as soon as its file exists.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
