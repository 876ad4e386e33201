"""Conditional rules, after draft-boutaba-copsprmp-00. Nothing here does I/O but the COPS-PR peers."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from meta_policy.cops.driver import Device
    from meta_policy.cops.enforcement import Pib
    from meta_policy.cops.integrity import Key
    from meta_policy.cops.objects import Failure
    from meta_policy.cops.runner import Pep, PepSettings

__all__ = ["Device", "Failure", "Key", "Pep", "PepSettings", "Pib"]


def __getattr__(name: str) -> object:
    """On first use, so that a process that speaks no COPS does not load it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("meta_policy.cops.runner"), name)
