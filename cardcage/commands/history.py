"""The commands about the past: history, diff, rollback, backup and restore."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from backplane.directory import Directory
from backplane.errors import SetupError
from backplane.terminal import one_line
from cardcage.client.output import print_changes, print_history, print_json, print_outcome, time_of
from cardcage.commands.options import Dir, Json, connect, file_or_input, is_remote

app = typer.Typer()

Number = Annotated[
    int, typer.Argument(metavar="N", min=1, max=2**63, help="A commit, as `history` numbers it.")
]
_MODEL = "cardcage-history"


@app.command()
def history(as_json: Json = False, directory: Dir = None) -> None:
    """Show who changed what and when, the newest first."""
    with connect(directory) as client:
        commits = client.output(_MODEL, "get-history").get("commit", [])
    if as_json:
        return print_json(commits)
    print_history(commits)


@app.command()
def diff(
    number: Number,
    limit: Annotated[int, typer.Option(min=1, max=100_000, help="The most lines to show.")] = 1000,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Show what a commit changed."""
    with connect(directory) as client:
        commit = client.output(_MODEL, "get-diff", f"<number>{number}</number><limit>{limit}</limit>")
    if as_json:
        return print_json(commit)
    print(one_line(f"Commit {number} by {commit.get('user', 'the master')} at {time_of(commit)} UTC"))
    if "comment" in commit:
        print(one_line(f"Comment: {commit['comment']}"))
    print_changes(commit)


@app.command()
def rollback(
    number: Number,
    with_later: Annotated[bool, typer.Option("--with-later", help="Undo every later commit too.")] = False,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Undo a commit on every card, by a new commit."""
    given = f"<number>{number}</number><with-later>{str(with_later).lower()}</with-later>"
    with connect(directory) as client:
        outcome = client.output(_MODEL, "rollback", given)
    undone = f"commit {number} and those after it" if with_later else f"commit {number}"
    print_outcome(f"Undid {undone}", outcome, as_json)


@app.command()
def backup(file: Annotated[Path, typer.Argument(metavar="FILE")], directory: Dir = None) -> None:
    """Save a running master's configuration, models, cards, accounts and history."""
    from backplane.files import write_atomically

    with connect(directory) as client:
        write_atomically(file, client.output(_MODEL, "get-backup")["backup"])
    print(one_line(f"Saved {file}. It holds password hashes, so keep it private."))


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE|-", callback=file_or_input)],
    drop_unknown: Annotated[
        bool,
        typer.Option("--drop-unknown", help="Leave out, and list, nodes that the models no longer have."),
    ] = False,
    as_json: Json = False,
    directory: Dir = None,
) -> None:
    """Bring a backup back: in one commit if the master is running, and else as its whole store."""
    from base64 import b64encode

    from backplane.files import read_bytes
    from backplane.storage import backup
    from backplane.storage.journal import InUse

    data, chassis = read_bytes(file), Directory.find(directory)
    try:
        backup.contents(data)
    except SetupError as error:
        raise SetupError(f"{file}: {error}") from None
    if not is_remote():
        chassis.create()
        with suppress(InUse):
            kept = backup.restore_offline(data, chassis.store)
            if as_json:
                print_json({"store": str(chassis.store), "replaced": kept and str(kept)})
            else:
                old = f" The old store is in {kept}." if kept else ""
                print(one_line(f"Restored {chassis.store}.{old}"))
            return
    with connect(directory) as client:
        option = "<drop-unknown>true</drop-unknown>" * drop_unknown
        outcome = client.output(_MODEL, "restore", f"<backup>{b64encode(data).decode()}</backup>{option}")
    print_outcome("Restored", outcome, as_json, "Restored the accounts. The configuration was the same.")
