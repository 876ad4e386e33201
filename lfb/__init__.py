"""Modules: the units of function that a card loads."""

from lfb.module import CardInfo, Module

__all__ = ["CardInfo", "Module"]
