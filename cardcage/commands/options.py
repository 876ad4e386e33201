"""What the commands share: finding the chassis, and connecting to it."""

from __future__ import annotations

import getpass
import os
import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backplane.addresses import split_address
from backplane.directory import NAME, NAME_RULE, Directory
from backplane.errors import SetupError

if TYPE_CHECKING:
    from cardcage.client.session import Client
    from cardcage.client.ssh import Login

MASTER_VARIABLE = "CARDCAGE_MASTER"
USER_VARIABLE = "CARDCAGE_USER"
KEY_VARIABLE = "CARDCAGE_KEY"
HOST_KEY_VARIABLE = "CARDCAGE_HOST_KEY"

_input_is_taken = ContextVar("input_is_taken", default=False)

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


def host_and_port(text: str, default_port: int, option: str) -> tuple[str, int]:
    if (address := split_address(text, default_port)) is None:
        raise typer.BadParameter(f"{text!r} is not HOST:PORT", param_hint=option)
    return address


def _local_cards(incomplete: str) -> list[str]:
    """From the directory, since a login for each press of Tab would be slow. `lab` is the supervisor."""
    names = sorted(card.name for card in Directory.find().root.glob("cards/*") if card.name != "lab")
    return [] if is_remote() else [name for name in names if name.startswith(incomplete)]


CardName = Annotated[str, typer.Argument(metavar="CARD", callback=valid_name, autocompletion=_local_cards)]


def file_or_input(context: typer.Context, file: Path) -> Path:
    """For a file that is read: `-` is standard input."""
    from backplane.files import STANDARD_INPUT

    if file != Path("-"):
        return file
    if _input_is_taken.get():
        raise typer.BadParameter("standard input can stand for only one file")
    context.call_on_close(partial(_input_is_taken.reset, _input_is_taken.set(True)))
    return STANDARD_INPUT


def ask_password(prompt: str, twice: bool = False) -> str:
    if _input_is_taken.get() and not sys.stdin.isatty():
        try:
            open("/dev/tty").close()
        except OSError:
            raise SetupError(
                "standard input holds the file, so it cannot give a password too; name a file instead"
            ) from None
        return getpass.getpass(f"{prompt}: ")
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    return str(typer.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


def is_remote() -> bool:
    return bool(os.environ.get(MASTER_VARIABLE))


def connect(given: Path | None) -> Client:
    return connector(given)()


def connector(given: Path | None) -> Callable[[], Client]:
    """For a command that may connect again. A password is asked for once, now."""
    from cardcage.client.session import Client

    if not is_remote():
        return partial(connect_locally, given)
    if given:
        raise typer.BadParameter(f"--master or ${MASTER_VARIABLE} names a master too", param_hint="--dir")
    return partial(Client, _remote_login(os.environ[MASTER_VARIABLE]))


def connect_locally(given: Path | None) -> Client:
    from cardcage import endpoints
    from cardcage.client.session import Client

    return Client(endpoints.read(Directory.find(given).endpoints))


def _remote_login(master: str) -> Login:
    from backplane.netconf.names import DEFAULT_PORT
    from cardcage.client.ssh import Login

    address = host_and_port(master, DEFAULT_PORT, "--master")
    user = os.environ.get(USER_VARIABLE) or getpass.getuser()
    key, host_key = _file_in(KEY_VARIABLE), _file_in(HOST_KEY_VARIABLE)
    password = None if key else ask_password(f"Password of {user} at {master}")
    return Login(*address, user, key, host_key, password)


def _file_in(variable: str) -> Path | None:
    return Path(os.path.expanduser(name)) if (name := os.environ.get(variable)) else None
