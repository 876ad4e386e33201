"""The commands that change a chassis or act on it: set, delete, edit, confirm, cancel, rpc and shell."""

from __future__ import annotations

import io
import sys
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backplane.errors import SetupError
from backplane.terminal import one_line
from cardcage.client.output import print_json, print_preview, progress, warn_of_comment
from cardcage.commands.options import Dir, DryRun, Json, connect, connector, file_or_input

if TYPE_CHECKING:
    from cardcage.client.session import Client

app = typer.Typer()

PersistId = Annotated[
    str | None, typer.Option("--id", metavar="ID", help="The commit's persist-id; else cardcage:USER.")
]
Seconds = Annotated[
    int | None,
    typer.Option(
        "--confirm", metavar="SECONDS", min=1, max=2**32 - 1, help="Undo it unless confirmed in time."
    ),
]
Comment = Annotated[str, typer.Option(metavar="TEXT", help="Say why, for the history.", show_default=False)]


@dataclass
class _Commit:
    """The options that set, delete and edit share."""

    dry_run: bool
    seconds: int | None
    comment: str
    as_json: bool

    def __post_init__(self) -> None:
        if self.dry_run and self.seconds:
            raise typer.BadParameter("a dry run leaves nothing to confirm", param_hint="--confirm")

    def send(self, client: Client, config: str, *, default: str = "merge") -> None:
        if self.dry_run:
            with progress("Asking the cards"):
                preview = client.try_edit(config, default=default)
            return print_preview(preview, self.as_json)
        with progress("Committing"):
            if self.seconds:
                client.commit(config, client.persist_id, self.seconds, self.comment, default=default)
            else:
                client.edit(config, default=default, comment=self.comment)
        warn_of_comment(self.comment, config)
        self._report(client.persist_id)

    def _report(self, persist_id: str) -> None:
        if self.as_json:
            terms: dict[str, Any] = {"confirm-within": self.seconds, "id": persist_id} if self.seconds else {}
            print_json({"committed": True} | terms)
        elif self.seconds:
            advice = "Keep it with `cardcage confirm`, or undo it with `cardcage cancel`."
            print(f"Committed for {self.seconds} s. {advice}")
        else:
            print("Committed.")


@app.command("set", context_settings={"ignore_unknown_options": True})  # a value may be negative
def set_(
    pairs: Annotated[
        list[str], typer.Argument(metavar="XPATH VALUE...", help="An entry or an empty leaf takes no value.")
    ],
    dry_run: DryRun = False,
    seconds: Seconds = None,
    comment: Comment = "",
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Give leaves their values, in one commit. Paths need no prefixes."""
    from cardcage.client.modelled.draft import Draft
    from cardcage.client.modelled.models import Models
    from cardcage.client.modelled.paths import is_one, locate, takes_value

    commit, given = _Commit(dry_run, seconds, comment, as_json), pairs[::-1]
    if unknown := [word for word in pairs if word.startswith("--") and "--" not in sys.argv]:
        raise typer.BadParameter(f"no such option: {one_line(unknown[0])}; put -- before such a value")
    with connect(directory) as client:
        draft = Draft(models := Models(client))
        while given:
            at = locate(models.root, path := given.pop())
            if not at.steps:
                raise typer.BadParameter("/ is no node")
            node = at.nodes[-1]
            needs_value = takes_value(node) or bool(node.type and not is_one(node, at.steps[-1]))
            if needs_value and not given:
                raise typer.BadParameter(f"{one_line(path)} needs a value")
            has_value = needs_value or bool(given and not given[-1].startswith("/"))
            draft.set(at, given.pop() if has_value else None)
        commit.send(client, draft.config)


@app.command()
def delete(
    paths: Annotated[
        list[str], typer.Argument(metavar="XPATH...", help="A list stands for all its entries.")
    ],
    dry_run: DryRun = False,
    seconds: Seconds = None,
    comment: Comment = "",
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Remove nodes, in one commit. It is refused if one does not exist."""
    from cardcage.client.modelled.draft import Draft
    from cardcage.client.modelled.models import Models
    from cardcage.client.modelled.paths import locate

    commit = _Commit(dry_run, seconds, comment, as_json)
    with connect(directory) as client:
        draft = Draft(models := Models(client))
        found = {at.steps: at for at in (locate(models.root, path) for path in paths)}
        for steps in sorted(found, key=len, reverse=True):  # a node may be named beside one that holds it
            draft.delete(found[steps], look_first=False)
        commit.send(client, draft.config)


@app.command()
def edit(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE|-", callback=file_or_input, help="XML as in edit-config, RFC 7951 JSON, or YAML."
        ),
    ],
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace each top-level node that the file has.")
    ] = False,
    dry_run: DryRun = False,
    seconds: Seconds = None,
    comment: Comment = "",
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Merge a file into the running configuration, in one commit."""
    from cardcage.client.edit_files import EditFile

    commit = _Commit(dry_run, seconds, comment, as_json)
    with connect(directory) as client:
        with progress("Reading the file"):
            given = EditFile(file, client, replace=replace)
        if given.is_test_only and not dry_run:
            raise SetupError(f"{file} has the test-option test-only; give --dry-run, or take that out")
        try:
            given.send_with(partial(commit.send, client))
        finally:
            for note in given.notes:
                print(one_line(f"cardcage: {file}: {note}"), file=sys.stderr)


@app.command()
def confirm(given: PersistId = None, directory: Dir = None) -> None:
    """Keep what was committed with --confirm."""
    with connect(directory) as client:
        client.confirm(given or client.persist_id)
    print("Confirmed.")


@app.command()
def cancel(given: PersistId = None, directory: Dir = None) -> None:
    """Undo what was committed with --confirm, at once."""
    with connect(directory) as client:
        client.cancel(given or client.persist_id)
    print("Undone.")


@app.command()
def rpc(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    leaves: Annotated[list[str] | None, typer.Argument(metavar="[LEAF=VALUE]...", help="Its input.")] = None,
    card: Annotated[str | None, typer.Option(metavar="NAME|all", help="Who runs it, of several.")] = None,
    at: Annotated[str, typer.Option(metavar="XPATH", help="The node of an action, or a shelf's root.")] = "/",
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Call an RPC or an action, and print its output."""
    from cardcage.client.modelled import calls
    from cardcage.client.modelled.models import Models
    from cardcage.client.modelled.paths import locate

    with connect(directory) as client:
        operation = calls.operation_named(locate(Models(client).root, at), name)
        calls.call(client, operation, leaves or [], card, as_json)


@app.command()
def shell(directory: Dir = None) -> None:
    """Open a shell that knows the models, or run a script of its commands from standard input."""
    from cardcage.shell.interpreter import Interpreter, run_script

    if isinstance(sys.stdin, io.TextIOWrapper) and not sys.stdin.isatty():
        sys.stdin.reconfigure(encoding="utf-8-sig", errors="surrogateescape", newline=None)
    with closing(Interpreter(connector(directory))) as interpreter:
        if not sys.stdin.isatty():
            return run_script(interpreter, sys.stdin)
        from cardcage.shell.terminal import Terminal

        Terminal(interpreter).run()
