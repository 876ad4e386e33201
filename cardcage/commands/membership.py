"""The commands about a card's place in the chassis: enrol, forget and pre-provision."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from backplane.addresses import join_address
from backplane.errors import SetupError
from cardcage.commands.options import CardName, Dir, connect, host_and_port

app = typer.Typer()


@app.command()
def enrol(
    card: CardName,
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The master, as the card reaches it.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write; else CARD.enrolment.")
    ] = None,
    directory: Dir = None,
) -> None:
    """Make the one file that a card on another host needs. An earlier key of that card stops working."""
    from backplane.netconf.ssh_stream import asyncssh
    from subagent.transport.enrolment import Enrolment

    output = output or Path(f"{card}.enrolment")
    # A slip must be found before the card's earlier key is given up.
    if address and "/" not in address:
        host_and_port(address, 0, "--address")
    if not output.parent.is_dir():
        raise SetupError(f"cannot write {output}: there is no directory {output.parent}")
    if not os.access(output.parent, os.W_OK):
        raise SetupError(f"cannot write {output}: you may not write to {output.parent}")
    if output.is_dir():
        raise SetupError(f"cannot write {output}: it is a directory; give --output a file's name")
    key = asyncssh.generate_private_key("ssh-ed25519")
    with connect(directory) as client:
        answer = client.rpc("enrol-card", [("name", card), ("public-key", key.export_public_key().decode())])
        host, port = client.address
    address = address or join_address(host, port)
    host_key, private_key = answer.findtext("{*}host-key", ""), key.export_private_key().decode()
    Enrolment(name=card, master=address, host_key=host_key, private_key=private_key).write(output)
    print(f"{output} holds a private key, and names the master at {address}. Move it to the card and run:")
    print(f"  cardcage card --name {card} --enrolment {shlex.quote(output.name)} --load MODULE")


@app.command()
def forget(card: CardName, directory: Dir = None) -> None:
    """Drop an absent card's registrations and key. Its configuration stays with the master."""

    with connect(directory) as client:
        client.rpc("forget-card", [("name", card)])


@app.command("pre-provision")
def pre_provision(
    card: CardName,
    off: Annotated[bool, typer.Option("--off", help="Refuse such edits again.")] = False,
    directory: Dir = None,
) -> None:
    """Store edits to a card while it is away, for it to apply when it returns."""
    from backplane.netconf.names import CHASSIS

    entry = f"<card><name>{card}</name><pre-provision>{'false' if off else 'true'}</pre-provision></card>"
    with connect(directory) as client:
        client.edit(f'<cardcage xmlns="{CHASSIS}">{entry}</cardcage>')
