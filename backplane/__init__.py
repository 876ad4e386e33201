"""What both ends plug into: YANG, NETCONF and the durable store."""

from backplane.errors import Refused
from backplane.yang.data.changes import Change
from backplane.yang.path import Path

__all__ = ["Change", "Path", "Refused"]
