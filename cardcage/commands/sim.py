"""The command that makes things happen to the lab's cards."""

import re
from enum import Enum
from typing import Annotated

import typer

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
