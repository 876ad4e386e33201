"""The command that starts a new module from a YANG file."""

from pathlib import Path
from typing import Annotated

import typer

from backplane.terminal import one_line

app = typer.Typer()


@app.command()
def new(
    file: Annotated[Path, typer.Argument(metavar="FILE.yang", help="The model.")],
    yang_dir: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="Where its imports are, if not beside it.")
    ] = None,
    follows: Annotated[
        list[str] | None, typer.Option(metavar="XPATH", help="Follow this, rather than own it.")
    ] = None,
    reports: Annotated[
        list[str] | None, typer.Option(metavar="XPATH", help="Report state for this, rather than own it.")
    ] = None,
) -> None:
    """Write a card module and its test beside a YANG file. Nothing is overwritten."""
    from shlex import quote

    from cardcage.scaffold import write_module

    written = write_module(file, yang_dir or (), follows or (), reports or ())
    print(one_line(f"Wrote {written.module} and {written.test}. Next:"))
    print(one_line(f"  pytest {quote(str(written.test))}"))
    print(one_line(f"  cardcage card --name card1 --load {quote(str(written.module))}"))
    for path in written.unfilled:
        print(one_line(f"The model requires {path}; give it a value in `initial` first."))
