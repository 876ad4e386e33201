"""The commands about rules."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backplane.errors import RpcError, no_such
from backplane.terminal import one_line
from cardcage.client.output import by_name, print_json, print_preview, print_table, progress
from cardcage.commands.options import Dir, DryRun, Json, connect, file_or_input

if TYPE_CHECKING:
    from cardcage.client.session import Client

app = typer.Typer(help="Conditional rules that run on the cards.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME")]
_MODULE, _NAMESPACE = "cardcage-rules", "urn:cardcage:yang:rules"


def _installed(client: Client, what: str, selection: str = "") -> dict[str, dict[str, Any]]:
    found = client.values(_MODULE, f'<rules xmlns="{_NAMESPACE}"><{what}>{selection}</{what}></rules>')
    return {entry["name"]: entry for entry in found.get("rules", {}).get(what, [])}


def _find(client: Client, name: str, *kinds: str) -> tuple[str, dict[str, Any]]:
    """The first of `kinds` that has an entry of that name, and the entry."""
    from backplane.yang.encoding.xml_text import element

    for kind in kinds:
        if found := _installed(client, kind, element("name", name)).get(name):
            return kind, found
    raise no_such(
        " or ".join(kinds), name, [n for kind in kinds for n in _installed(client, kind, "<name/>")]
    )


def _on_cards(client: Client, selection: str = "") -> tuple[dict[str, dict[str, Any]], list[str]]:
    """What each card says of its rules, and the cards that did not answer."""
    wanted = f'<card><name/><rules xmlns="{_NAMESPACE}">{selection}</rules></card>'
    found = client.values(_MODULE, f'<sm xmlns="urn:cardcage:yang:sm">{wanted}</sm>', state=True)
    cards = {
        card["name"]: card.get("rules") for card in sorted(found.get("sm", {}).get("card", []), key=by_name)
    }
    return {name: rules for name, rules in cards.items() if rules}, [n for n in cards if not cards[n]]


@app.command()
def apply(
    file: Annotated[
        Path, typer.Argument(metavar="FILE|-", callback=file_or_input, help="A rule file, in TOML.")
    ],
    dry_run: DryRun = False,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Install or replace a file's rules and parameters, in one commit."""
    from cardcage.client.rule_files import RuleFile

    rules = RuleFile(file)
    rules.edit(None)  # most mistakes need no master
    with connect(directory) as client:
        edit = rules.edit(_installed(client, "rule"))
        if dry_run:
            return print_preview(client.try_edit(edit), as_json)
        with progress(f"Committing {rules.summary()}"):
            client.edit(edit)
    if as_json:
        print_json({"committed": True})
    else:
        print(f"Applied {rules.summary()}.")


@app.command("list")
def list_(as_json: Json = False, directory: Dir = None) -> None:
    """Show the rules, where each is active, and the parameters."""
    with connect(directory) as client:
        rules, parameters = _installed(client, "rule"), _installed(client, "parameter")
        cards, silent = _on_cards(client, "<limits/><rule><name/><state/></rule>") if rules else ({}, [])
    for rule in rules.values():
        rule["states"] = {}
    for card, told in cards.items():
        for entry in (entry for entry in told.get("rule", []) if entry["name"] in rules):
            rules[entry["name"]]["states"][card] = entry["state"]
    if as_json:
        return print_json(
            {"rules": list(rules.values()), "parameters": list(parameters.values()), "silent": silent}
        )
    rows = [
        (name, rule.get("priority", 0), " ".join(rule["states"]) or "-", _active_on(rule), rule.get("when"))
        for name, rule in rules.items()
    ]
    if rows:
        print_table(("RULE", "PRIORITY", "CARDS", "ACTIVE ON", "WHEN"), rows)
    else:
        print("No rules.")
    if parameters:
        print()
        sources = (
            (p["name"], key, p[key])
            for p in parameters.values()
            for key in ("value", "state", "clock")
            if key in p
        )
        print_table(("PARAMETER", "KIND", "FROM"), sources)
    if silent:
        print(f"\nNo answer from {', '.join(silent)}.")


def _active_on(rule: dict[str, Any]) -> str:
    return " ".join(card for card, state in rule["states"].items() if state == "active") or "-"


@app.command("set", context_settings={"ignore_unknown_options": True})
def set_(name: Name, value: Annotated[str, typer.Argument(metavar="VALUE")], directory: Dir = None) -> None:
    """Give a parameter that the master sends a new value."""
    from backplane.yang.encoding.xml_text import element
    from cardcage.client.rule_files import rules_edit

    with connect(directory) as client:
        _, parameter = _find(client, name, "parameter")
        if "value" not in parameter:
            raise RpcError("invalid-value", f"the cards read {name} themselves, so it cannot be set")
        client.edit(rules_edit(f"<parameter>{element('name', name)}{element('value', value)}</parameter>"))
    print(one_line(f"{name} = {value}"))


@app.command()
def explain(name: Name, as_json: Json = False, directory: Dir = None) -> None:
    """Show, for each card, a rule's parameter values, whether it is active, and what holds it back."""
    from backplane.yang.encoding.xml_text import element

    with connect(directory) as client:
        _, rule = _find(client, name, "rule")
        cards, silent = _on_cards(client, f"<limits/><parameter/><rule>{element('name', name)}</rule>")
    found = []
    for card, told in cards.items():
        values = {p["name"]: p.get("value") for p in told.get("parameter", [])}
        for entry in told.get("rule", []):
            used = {parameter: values.get(parameter) for parameter in entry.pop("uses", [])}
            found.append({**entry, "card": card, "active": entry["state"] == "active", "parameters": used})
    silent = [card for card in silent if card in rule.get("card", [card])]
    if as_json:
        return print_json({"rule": rule, "cards": found, "silent": silent})
    print(one_line(f"{name} (priority {rule.get('priority', 0)}): when {rule.get('when')}"))
    rows = [
        (
            one["card"],
            "active" if one["active"] else "inactive",
            " ".join(f"{key}={'?' if value is None else value}" for key, value in one["parameters"].items()),
            one.get("reason", ""),
        )
        for one in found
    ] + [(card, "unknown", "", "the card does not answer") for card in silent]
    if rows:
        print_table(("CARD", "STATE", "PARAMETERS", "WHY"), rows)
    else:
        print("It chooses no card.")


@app.command()
def remove(
    name: Name,
    parameter: Annotated[
        bool, typer.Option("--parameter", help="It is a parameter, though a rule has its name.")
    ] = False,
    directory: Dir = None,
) -> None:
    """Remove a rule, or a parameter that no rule uses."""
    from backplane.yang.encoding.xml_text import element
    from cardcage.client.rule_files import rules_edit

    with connect(directory) as client:
        kinds = ("parameter",) if parameter else ("rule", "parameter")
        what, _ = _find(client, name, *kinds)
        client.edit(rules_edit(f'<{what} nc:operation="delete">{element("name", name)}</{what}>'))
    print(f"Removed the {what} {name}.")
