"""What the commands share: finding the chassis, and connecting to it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.directory import NAME, NAME_RULE, Directory

if TYPE_CHECKING:
    from cardcage.client import Client

Dir = Annotated[
    Path | None,
    typer.Option("--dir", metavar="DIR", help="The chassis directory; else $CARDCAGE_DIR, else ./.cardcage."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show what would change, and ask the cards; change nothing.")
]


def valid_name(name: str) -> str:
    if not NAME.fullmatch(name):
        raise typer.BadParameter(f"a name is {NAME_RULE}")
    return name


CardName = Annotated[str, typer.Argument(metavar="CARD", callback=valid_name)]


def connect(given: Path | None) -> Client:
    from cardcage import endpoints
    from cardcage.client import Client

    return Client(endpoints.read(Directory.find(given).endpoints))


def is_remote() -> bool:
    return bool(os.environ.get("CARDCAGE_MASTER"))
