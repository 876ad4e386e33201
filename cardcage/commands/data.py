"""The commands that read a chassis: status, get and watch."""

import sys
from contextlib import closing
from itertools import islice
from typing import Annotated, Any

import typer

from backplane.errors import RpcError, SetupError
from backplane.terminal import one_line
from cardcage.client.output import by_name, print_event, print_json, print_table, warn_missing
from cardcage.commands.options import Dir, Json, connect, connector

app = typer.Typer()


def _rows(card: dict[str, Any]) -> list[tuple[str, str, str]]:
    """One for each region that it owns, follows or reports."""
    state = [card["state"], *(flag for flag in ("pending", "pre-provision") if card[flag])]
    if card["host"]:
        state.append(f"in {card['host']}")
    shared = (f"{verb} {region}" for verb in ("follows", "reports") for region in card[verb])
    first, *others = [*card["owns"], *shared] or [""]
    return [(card["name"], ", ".join(state), first), *(("", "", region) for region in others)]


@app.command()
def status(as_json: Json = False, directory: Dir = None) -> None:
    """Show the cards, their state and what they own, follow and report."""
    from cardcage.client.status import read_status

    with connect(directory) as client:
        found = read_status(client)
    agents = sorted(found["sub-agents"], key=by_name)
    cards, services = [a for a in agents if not a["service"]], [a for a in agents if a["service"]]
    if as_json:
        told = {"domain": found["domain"], "masters": found["masters"], "cards": cards, "services": services}
        return print_json(told | ({"call-home": found["call-home"]} if found["call-home"] else {}))
    if found["masters"]:
        print_table(("MASTER", "ADDRESS", "ROLE", "PROBLEM"), (list(m.values()) for m in found["masters"]))
        print()
    if found["call-home"]:
        calls = ([call[n] for n in ("client", "state", "user", "problem")] for call in found["call-home"])
        print_table(("CALL HOME", "STATE", "USER", "PROBLEM"), calls)
        print()
    if cards:
        print_table(("CARD", "STATE", "OWNS"), (row for card in cards for row in _rows(card)))
    else:
        print("No card has joined.")
    for card in cards:
        if card["problem"]:
            print(f"\n{one_line(card['problem'])}")


@app.command()
def get(
    xpath: Annotated[
        str | None, typer.Argument(metavar="[XPATH]", help="What to show; prefixes are optional.")
    ] = None,
    state: Annotated[bool, typer.Option("--state", help="Include state from the cards.")] = False,
    as_table: Annotated[bool, typer.Option("--table", help="Print a row for each entry of a list.")] = False,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Print the running configuration, as XML, RFC 7951 JSON or a table."""
    from cardcage.client import documents
    from cardcage.client.modelled.models import Models
    from cardcage.client.modelled.paths import require_readable, selection
    from cardcage.client.modelled.table import list_selected, print_list
    from cardcage.client.shelves import MountedSchemas

    if as_table and (as_json or not xpath):
        raise typer.BadParameter("give it the XPATH of a list, and no --json", param_hint="--table")
    wanted = selection(xpath) if xpath else ""
    with connect(directory) as client:
        if as_table:
            rows = list_selected(Models(client).root, xpath or "", state)
            return print_list(rows, client.get_in_pieces(wanted, state=state))
        data = client.get(wanted, state=state)
        warn_missing(documents.unavailable(data), documents.problems(data))
        if xpath and not len(data):
            try:
                require_readable(Models(client).root, xpath, state)
            except (RpcError, SetupError) as slip:  # only a hint: a plain sub-agent's data has no model
                print(one_line(f"cardcage: {slip}"), file=sys.stderr)
        if as_json:
            print(documents.as_json(data, client.schema(), MountedSchemas(client)))
        else:
            print(documents.as_xml(data))


@app.command()
def watch(
    xpath: Annotated[
        str | None, typer.Argument(metavar="[XPATH]", help="Which notifications; prefixes are optional.")
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Begin in the past: 10m, 2h, or 2026-01-31T12:00:00Z.")
    ] = None,
    changes: Annotated[
        str | None, typer.Option(metavar="XPATH", help="Follow this configuration and state instead.")
    ] = None,
    count: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=2**31, help="Stop after so many.")
    ] = None,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Print notifications, or changes to data, one on each line. It reconnects by itself."""
    from cardcage.client import watching
    from cardcage.client.modelled.changes import ChangeFollower

    start = None if since is None else watching.read_since(since)
    if since is not None and start is None:
        raise typer.BadParameter("give an age such as 10m, or 2026-01-31T12:00:00Z", param_hint="--since")
    if changes is not None and (xpath or since):
        why = "it takes no other XPATH, and no --since; `cardcage history` has the earlier changes"
        raise typer.BadParameter(why, param_hint="--changes")
    follower = watching.EventFollower(xpath, start) if changes is None else ChangeFollower(changes)
    with closing(watching.watch(connector(directory), follower)) as told:
        for one in islice(told, count):
            print_event(one, as_json)
