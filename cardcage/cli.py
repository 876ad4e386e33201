"""The `cardcage` command. It exits with 0 for success, 1 for a refusal and 2 for wrong usage."""

import io
import os
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup
from typer.main import get_group

from backplane import memory
from backplane.errors import RpcError, SetupError
from backplane.logs import FORMAT_VARIABLE
from backplane.terminal import one_line
from cardcage.commands import examples
from cardcage.commands.options import HOST_KEY_VARIABLE, KEY_VARIABLE, MASTER_VARIABLE, USER_VARIABLE, Dir

# The files of `cardcage.commands`, in the order of the help. Those that run for long come first.
_FILES = (
    *("running", "card", "data", "editing", "history"),
    *("membership", "sim", "check", "scaffold", "redundancy"),
)
_GROUPS = {  # each with its file, and the name that it has there
    "module": ("sm", "modules"),
    "controller": ("sm", "controllers"),
    "virtual": ("sm", "virtuals"),
    "policy": ("policy", "app"),
    "rule": ("rules", "app"),
    "store": ("redundancy", "stores"),
    "user": ("users", "app"),
}


@cache
def _commands_in(file: str, attribute: str = "app", group: str | None = None) -> Mapping[str, Any]:
    holder = typer.Typer(rich_markup_mode=None)
    found = getattr(import_module(f"cardcage.commands.{file}"), attribute)
    holder.add_typer(found, name=group) if group else holder.add_typer(found)
    examples.attach(holder)
    return get_group(holder).commands


class _Commands(Mapping[str, Any]):
    """Each is built when it is asked for: building all takes a tenth of a start."""

    def __getitem__(self, name: str) -> Any:
        if name in _GROUPS:
            return _commands_in(*_GROUPS[name], name)[name]
        return next((found for found in map(_commands_in, _FILES) if name in found), {})[name]

    def __iter__(self) -> Iterator[str]:
        return chain(*map(_commands_in, _FILES), _GROUPS)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _Program(TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands = _Commands()  # type: ignore[assignment]


app = typer.Typer(cls=_Program, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_EXAMPLES = ["lab", "status", "--master master.example.net --user alice --key ~/.ssh/id_ed25519 status"]


class LogFormat(Enum):
    """The values of `--log-format`."""

    TEXT = "text"
    JSON = "json"


@app.callback(epilog=examples.epilog(_EXAMPLES))
def options(
    directory: Dir = None,
    master: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help=f"A master on another host; else ${MASTER_VARIABLE}."),
    ] = None,
    user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Who you are there; else ${USER_VARIABLE}, else your login."),
    ] = None,
    key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help=f"Your private key; else ${KEY_VARIABLE}, else a password is asked for."
        ),
    ] = None,
    host_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.pub", help=f"Its host key; else ${HOST_KEY_VARIABLE}, else ~/.ssh/known_hosts."
        ),
    ] = None,
    log_format: Annotated[
        LogFormat | None, typer.Option(help=f"For lab, master and card; else ${FORMAT_VARIABLE}, else text.")
    ] = None,
    child_of: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """A chassis of line cards as one NETCONF device. Start with `cardcage lab`."""
    if directory and master:
        raise typer.BadParameter("give either --dir or --master")
    if directory:
        os.environ.pop(MASTER_VARIABLE, None)
    given = {
        "CARDCAGE_DIR": directory,
        MASTER_VARIABLE: master,
        USER_VARIABLE: user,
        KEY_VARIABLE: key,
        HOST_KEY_VARIABLE: host_key,
        FORMAT_VARIABLE: log_format and log_format.value,
    }
    os.environ.update({variable: str(value) for variable, value in given.items() if value})
    if (user or key or host_key) and not os.environ.get(MASTER_VARIABLE):  # or they would act as admin
        raise typer.BadParameter("--user, --key and --host-key need --master")
    if child_of:
        from cardcage.processes import die_with

        die_with(child_of)


def main() -> None:
    memory.tune()  # before the large imports, which the collector would walk again and again
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # XML and JSON are UTF-8 whatever the locale
    try:
        app(prog_name="cardcage")
    except (SetupError, RpcError) as error:
        sys.exit(f"cardcage: {one_line(str(error))}")
