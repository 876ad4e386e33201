"""The card runtime and its SDK."""

from backplane import Change, Path, Refused
from lfb import CardInfo, Module

__all__ = ["CardInfo", "Change", "Module", "Path", "Refused"]
