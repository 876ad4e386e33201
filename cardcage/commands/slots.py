"""The commands about one card: enrol, forget, pre-provision and sim."""

import os
import re
import shlex
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from backplane.addresses import join_address, split_address
from backplane.errors import RpcError, SetupError
from cardcage.commands.options import CardName, Dir, connect

app = typer.Typer()


class Event(Enum):
    """What `cardcage sim` can make happen to a simulated card."""

    TEMPERATURE = "temperature"
    PULL = "pull"
    INSERT = "insert"
    HANG = "hang"
    RESUME = "resume"
    ATTACH = "attach"
    DETACH = "detach"


_DETAILS = {Event.TEMPERATURE: ("celsius",), Event.ATTACH: ("port", "mac"), Event.DETACH: ("port", "mac")}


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
    if address and "/" not in address and split_address(address, 0) is None:
        raise typer.BadParameter(f"{address!r} is not HOST:PORT", param_hint="--address")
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


@app.command(context_settings={"ignore_unknown_options": True})  # so that -5 is a temperature
def sim(
    card: CardName,
    event: Annotated[
        Event,
        typer.Argument(
            metavar="EVENT",
            help="temperature N, pull, insert, hang, resume, attach PORT MAC or detach PORT MAC.",
        ),
    ],
    details: Annotated[list[str] | None, typer.Argument(metavar="[N | PORT MAC]")] = None,
    group: Annotated[
        str | None, typer.Option(metavar="URI", help="The attached host's endpoint group.")
    ] = None,
    directory: Dir = None,
) -> None:
    """Make something happen to one of the lab's cards."""
    names, values = _DETAILS.get(event, ()), details or []
    if len(values) != len(names) or (
        event is Event.TEMPERATURE and not re.fullmatch("[+-]?[0-9]+", values[0])
    ):
        raise typer.BadParameter(
            "temperature takes a number of degrees, and attach and detach a port and a MAC"
        )
    given = list(zip(names, values, strict=True))
    if group:
        given.append(("group", group))
    with connect(directory) as client:
        try:
            if event in (Event.ATTACH, Event.DETACH):  # the card's own RPCs; the rest are the lab's
                client.rpc(f"sim-{event.value}", given, namespace="urn:cardcage:yang:sim-card", card=card)
            else:
                client.rpc(f"sim-{event.value}", [("card", card), *given], namespace="urn:cardcage:yang:sim")
        except RpcError as error:
            if error.tag == "operation-not-supported":
                raise SetupError("this chassis has no simulated cards; `cardcage lab` makes them") from None
            if error.tag == "bad-attribute":  # the master speaks of XML, which the user has not written
                why = f"{card} is not a simulated card that is running; see `cardcage status`"
                raise SetupError(why) from None
            raise
