"""Giving public objects their public address."""

from typing import Any


def publish(module_globals: dict[str, Any]) -> None:
    """Make everything in a package's ``__all__`` name that package as its module.

    Pickles record a class by its module, so this leaves the private files free to move.
    """
    for name in module_globals["__all__"]:
        module_globals[name].__module__ = module_globals["__name__"]
