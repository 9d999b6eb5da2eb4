"""Giving public objects an address that stays when the private files move."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any


def publish(package_globals: dict[str, Any]) -> None:
    """Make pickles name everything in a package's ``__all__`` by a public path."""
    package = package_globals["__name__"]
    for name in package_globals["__all__"]:
        value = package_globals[name]
        if isinstance(value, type):
            _publish_class(value, f"{package}.{name.lower()}")
        else:
            value.__module__ = package


def _publish_class(cls: type, address: str) -> None:
    """Move a class to a module of its own, which points to the file that defines it.

    Pickle and `inspect` both follow a class's ``__module__``. Were that the package itself,
    `inspect` would look for the source in the wrong file.
    """
    module = sys.modules[address] = module_from_spec(ModuleSpec(address, None))
    vars(module).update({cls.__name__: cls, "__file__": sys.modules[cls.__module__].__file__})
    first_line = vars(cls).get("__firstlineno__")  # Python 3.13 drops it with the old module.
    cls.__module__ = address
    if first_line is not None:
        cls.__firstlineno__ = first_line  # type: ignore[attr-defined]
