"""The commands that read and change a chassis: status, get and edit."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from backplane.terminal import one_line
from cardcage.commands.options import Dir, Json, connect
from cardcage.output import print_json, print_table

app = typer.Typer()


def _natural(agent: dict[str, Any]) -> list[object]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split("([0-9]+)", agent["name"]))]


@app.command()
def status(as_json: Json = False, directory: Dir = None) -> None:
    """Show the cards, their state and what they own."""
    with connect(directory) as client:
        found = client.status()
    agents = sorted(found["sub-agents"], key=_natural)
    cards, services = [a for a in agents if not a["service"]], [a for a in agents if a["service"]]
    if as_json:
        print_json({"domain": found["domain"], "cards": cards, "services": services})
        return
    rows = []
    for card in cards:
        flags = [flag for flag in ("pending", "pre-provision") if card[flag]] + (
            [f"in {card['host']}"] if card["host"] else []
        )
        first, *others = card["owns"] or [""]
        rows += [
            (card["name"], ", ".join([card["state"], *flags]), first),
            *(("", "", owned) for owned in others),
        ]
    if cards:
        print_table(("CARD", "STATE", "OWNS"), rows)
    if not cards:
        print("No card has joined.")
    for card in (card for card in cards if card["problem"]):
        print(f"\n{one_line(card['problem'])}")


@app.command()
def get(
    xpath: Annotated[
        str | None, typer.Argument(metavar="[XPATH]", help="What to show; prefixes are optional.")
    ] = None,
    state: Annotated[bool, typer.Option("--state", help="Include state from the cards.")] = False,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Print the running configuration, as XML or RFC 7951 JSON."""
    from backplane.yang.xml_text import quote
    from cardcage import documents

    with connect(directory) as client:
        data = client.get(f'<filter type="xpath" select={quote(xpath)}/>' if xpath else "", state)
        if missing := documents.unavailable(data):
            print(one_line(f"cardcage: the state of {', '.join(missing)} is missing"), file=sys.stderr)
        print(documents.as_json(data, client.schema()) if as_json else documents.as_xml(data))


@app.command()
def edit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="XML as in edit-config, or RFC 7951 JSON.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Validate and ask the cards; change nothing.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Merge a file into the running configuration, in one commit."""
    from cardcage.documents import read_edit

    option = "<test-option>test-only</test-option>" if dry_run else ""
    with connect(directory) as client:
        client.edit(read_edit(file, client.schema), option)
    print("It would be accepted." if dry_run else "Committed.")
