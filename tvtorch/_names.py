"""Giving public things their public path, which is then what pickles and help pages name."""

import sys
from collections.abc import Iterable


def publish(module_name: str, names: Iterable[str] | None = None) -> None:
    """Make the module the home of these classes and functions, by default of its ``__all__``."""
    module = sys.modules[module_name]
    for name in module.__all__ if names is None else names:
        if callable(member := getattr(module, name)):
            member.__module__ = module_name
