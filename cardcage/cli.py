"""The `cardcage` command. It exits with 0 for success, 1 for a refusal and 2 for wrong usage."""

import io
import os
import sys
from typing import Annotated

import typer

from backplane.errors import RpcError, SetupError
from backplane.terminal import one_line
from cardcage.commands import cards, data, history, management, policy, rules, running, users
from cardcage.commands.options import Dir

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for group in (running, data, history, cards):
    app.add_typer(group.app)
app.add_typer(management.modules, name="module")
app.add_typer(management.controllers, name="controller")
app.add_typer(management.virtuals, name="virtual")
app.add_typer(policy.app, name="policy")
app.add_typer(rules.app, name="rule")
app.add_typer(users.app, name="user")


@app.callback()
def options(directory: Dir = None, child_of: Annotated[int | None, typer.Option(hidden=True)] = None) -> None:
    """A chassis of line cards as one NETCONF device. Start with `cardcage lab`."""
    if directory:
        os.environ["CARDCAGE_DIR"] = str(directory)
    if child_of:
        from cardcage.processes import die_with

        die_with(child_of)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # XML and JSON are UTF-8 whatever the locale
    try:
        app(prog_name="cardcage")
    except (SetupError, RpcError) as error:
        sys.exit(f"cardcage: {one_line(str(error))}")
