"""The command that starts a new module from a YANG file."""

from pathlib import Path
from typing import Annotated

import typer

from backplane.terminal import one_line

app = typer.Typer()


@app.command()
def new(
    file: Annotated[Path, typer.Argument(metavar="FILE.yang", help="The model, with its imports beside it.")],
) -> None:
    """Write a card module and its test beside a YANG file. Nothing is overwritten."""
    from shlex import quote

    from cardcage.scaffold import write_module

    written = write_module(file)
    print(one_line(f"Wrote {written.module} and {written.test}. Next:"))
    print(one_line(f"  pytest {quote(str(written.test))}"))
    print(one_line(f"  cardcage card --name card1 --load {quote(str(written.module))}"))
    for path in written.unfilled:
        print(one_line(f"The model requires {path}; give it a value in `initial` first."))
