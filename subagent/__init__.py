"""The card runtime and its SDK."""

from backplane import Change, Path, Refused
from backplane.opflex.objects import ManagedObject
from lfb import CardInfo, Module
from subagent.element.rendering import Policy

__all__ = ["CardInfo", "Change", "ManagedObject", "Module", "Path", "Policy", "Refused"]
