"""Modules: the units of function that a card loads. And a ForCES CE, which can load them."""

from lfb.forces.ce import ControlElement
from lfb.module import CardInfo, Module

__all__ = ["CardInfo", "ControlElement", "Module"]
