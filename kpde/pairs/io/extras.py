"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from kpde.errors import InputError


def require(module: str, extra: str) -> Any:
    """An optional module, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"this format needs {package}. Run 'pip install {package}', or install kpde's extra '{extra}'."
        ) from None
