"""The commands about operators."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cardcage.commands.options import Dir, connect, valid_name

app = typer.Typer(help="Let operators in, or out.", no_args_is_help=True)

UserName = Annotated[str, typer.Argument(metavar="NAME", callback=valid_name)]


@app.command()
def add(
    name: UserName,
    key: Annotated[list[Path] | None, typer.Option(metavar="FILE.pub", help="An SSH public key.")] = None,
    password: Annotated[
        bool, typer.Option("--password", help="Ask for one, or read it from standard input.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Create an operator, or replace their keys or password."""
    from backplane.errors import SetupError
    from backplane.files import read_text
    from backplane.netconf.names import CHASSIS

    if not key and not password:
        raise typer.BadParameter("give --key, --password or both")
    given: list[tuple[str, object]] = [("name", name)]
    for file in key or []:
        text = read_text(file).strip()
        if "PRIVATE KEY" in text:
            raise SetupError(f"{file} is a private key; give its .pub file")
        given.append(("public-key", text))
    if password and sys.stdin.isatty():
        given.append(("password", typer.prompt("Password", hide_input=True, confirmation_prompt=True)))
    elif password:
        given.append(("password", sys.stdin.readline().rstrip("\r\n")))
    with connect(directory) as client:
        client.rpc(CHASSIS, "set-user", given)


@app.command()
def remove(name: UserName, directory: Dir = None) -> None:
    """Remove an operator, and end their sessions."""
    from backplane.netconf.names import CHASSIS

    with connect(directory) as client:
        client.rpc(CHASSIS, "remove-user", [("name", name)])
