"""The commands about operators."""

from pathlib import Path
from typing import Annotated

import typer

from backplane.errors import SetupError
from cardcage.client import roles
from cardcage.client.roles import Role
from cardcage.commands.options import Dir, ask_password, connect, valid_name

app = typer.Typer(help="Let operators in, or out.", no_args_is_help=True)

UserName = Annotated[str, typer.Argument(metavar="NAME", callback=valid_name)]


def _public_key(file: Path) -> str:
    from backplane.files import read_text
    from backplane.netconf.ssh_stream import asyncssh

    text = read_text(file).strip()
    if "PRIVATE KEY" in text:
        raise SetupError(f"{file} is a private key; give its .pub file")
    try:
        asyncssh.import_public_key(text)
    except ValueError:
        raise SetupError(f"{file} is not an SSH public key") from None
    return text


@app.command()
def add(
    name: UserName,
    key: Annotated[list[Path] | None, typer.Option(metavar="FILE.pub", help="An SSH public key.")] = None,
    password: Annotated[
        bool, typer.Option("--password", help="Ask for one, or read it from standard input.")
    ] = False,
    role: Annotated[Role | None, typer.Option(help="What they may do. A new user may only read.")] = None,
    directory: Dir = None,
) -> None:
    """Create an operator, or replace their keys, password or role."""
    from backplane.netconf.names import CHASSIS

    if not key and not password and not role:
        raise typer.BadParameter("give --key, --password or --role")
    if name == "admin" and role not in (None, Role.ADMIN):
        raise typer.BadParameter("admin is the recovery user, whom no role restricts")
    given = [("name", name), *(("public-key", _public_key(file)) for file in key or [])]
    if password:
        if not (chosen := ask_password("Password", twice=True)):
            raise SetupError("the password is empty")
        given.append(("password", chosen))
    with connect(directory) as client:
        roles.assign(client, name, role)  # first, so that they never have more rights than were meant
        if key or password:
            client.rpc(CHASSIS, "set-user", given)


@app.command()
def remove(name: UserName, directory: Dir = None) -> None:
    """Remove an operator, and end their sessions."""
    from backplane.netconf.names import CHASSIS

    with connect(directory) as client:
        client.rpc(CHASSIS, "remove-user", [("name", name)])
        roles.assign(client, name, Role.NONE)
