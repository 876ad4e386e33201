"""The shell on a terminal: the prompt, Tab and `?`, paging, and the question on leaving."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from textwrap import fill, shorten

from prompt_toolkit import PromptSession
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.keys import Keys

from backplane.errors import RpcError, SetupError
from backplane.terminal import one_line
from cardcage.client.modelled.words import as_word, split
from cardcage.client.output import as_cell, padded, width
from cardcage.shell.completion import MAX_ENTRIES, Choices, choices
from cardcage.shell.history import LineHistory
from cardcage.shell.interpreter import Interpreter, Leave
from cardcage.shell.pager import paged

_MORE = "-- More: space, Enter, a for all, q to stop --"


class _Describe(Exception):
    """Leaves the prompt, so that the choices can be paged like any output, and it then comes back."""

    def __init__(self, show: Callable[[], None]) -> None:
        self.show = show


class Terminal:
    """Reads lines and runs them until the operator leaves."""

    def __init__(self, shell: Interpreter) -> None:
        self._shell, self._history = shell, LineHistory()
        is_plain = os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
        shell.is_coloured = sys.stdout.isatty() and not is_plain
        keys = KeyBindings()
        keys.add("tab")(self._complete)
        keys.add("?")(self._describe)
        self._session = _session(history=self._history, key_bindings=keys)

    def run(self) -> None:
        print("Tab completes, ? describes, and `help` lists the commands.")
        while True:
            try:
                self._run(self._read())
            except KeyboardInterrupt:
                continue
            except (EOFError, Leave):
                if not self._shell.draft or _agrees("Discard your uncommitted changes and leave? [y/N] "):
                    return

    def _read(self) -> str:
        client, line, cursor = self._shell.client, "", 0
        prompt = one_line(f"{client.user}@{client.address[0]}{'*' * bool(self._shell.draft)}> ")
        buffer = self._session.default_buffer
        while True:
            try:
                place = partial(setattr, buffer, "cursor_position", cursor)
                return self._session.prompt(prompt, default=line, pre_run=place)
            except _Describe as asked:
                line, cursor = buffer.text, buffer.cursor_position
                with suppress(KeyboardInterrupt), paged(sys.stdout, _more):
                    asked.show()

    def _run(self, text: str) -> None:
        """Several lines may have been pasted. An error stops those after it, as in a script."""
        lines = re.split("\r\n?|\n", text)
        for number, line in enumerate(lines, 1):
            try:
                with paged(sys.stdout, _more):
                    self._shell.run(line)
            except (RpcError, SetupError) as error:
                where = f"line {number}: " * (len(lines) > 1)
                rest = "; the lines after it were not run" * any(map(str.strip, lines[number:]))
                print(one_line(f"error: {where}{error}{rest}"), file=sys.stderr)
                return
            except KeyboardInterrupt:
                print("\nStopped. A request that was sent may still take effect.", file=sys.stderr)
                return
            if not self._shell.saw_secret:
                self._history.keep(line)

    def _choices(self, event: KeyPressEvent) -> Choices | None:
        try:
            return choices(self._shell, event.current_buffer.document.current_line_before_cursor)
        except (RpcError, SetupError) as error:
            event.app.exit(exception=_Describe(partial(print, one_line(f"error: {error}"))))
            return None

    def _complete(self, event: KeyPressEvent) -> None:
        if (found := self._choices(event)) is None:
            return
        words, buffer = list(found.words), event.current_buffer
        common = os.path.commonprefix(words)  # noqa: RUF071
        if len(words) == 1 and not found.is_cut:
            text = as_word(common) + " " * (common not in found.unfinished)
        elif not found.is_cut and len(common) > len(found.typed) and common.startswith(found.typed):
            text = as_word(common).removesuffix('"')
        else:
            event.app.exit(exception=_Describe(partial(_print_briefly, found)))
            return
        buffer.delete_before_cursor(buffer.document.cursor_position_col - found.start)
        buffer.insert_text(text)

    def _describe(self, event: KeyPressEvent) -> None:
        with suppress(SetupError):
            line = event.current_buffer.document.current_line_before_cursor
            words = split(line)
            if (words and words[-1].is_open) or line[words[-1].end if words else 0 :].strip():
                return event.current_buffer.insert_text("?")  # in quotes or in a comment
        if found := self._choices(event):
            event.app.exit(exception=_Describe(partial(_print_described, found)))


def _session(**options: object) -> PromptSession[str]:
    session: PromptSession[str] = PromptSession(**options)  # type: ignore[arg-type]
    # Nothing is drawn below the line, so there is no need to wait for the terminal to say where that is.
    session.output.enable_cpr = False  # type: ignore[attr-defined]
    return session


def _print_briefly(found: Choices) -> None:
    if not found.words:
        return _print_described(found)
    words = [as_word(word) for word in found.words]
    widest = max(map(width, words)) + 2
    across = max(shutil.get_terminal_size().columns // widest, 1)
    for start in range(0, len(words), across):
        print("".join(padded(word, widest) for word in words[start : start + across]).rstrip(" "))
    _print_cut(found)


def _print_described(found: Choices) -> None:
    """One choice has its whole description, and each of several the beginning of it."""
    columns = max(shutil.get_terminal_size().columns - 1, 40)
    heading, _, description = found.about.partition("\n")
    if heading:
        print(as_cell(heading))
        _print_paragraphs(description, columns)
    words = {as_word(word): text for word, text in found.words.items()}
    widest = min(max(map(width, words), default=0), columns // 2)
    for word, text in words.items():
        if len(words) == 1:
            print(f"  {word}")
            _print_paragraphs(text, columns)
        else:
            brief = shorten(_flowed(text), columns - widest - 4, placeholder=" ...")
            print(f"  {padded(word, widest)}  {brief}".rstrip(" "))
    if not heading and not words:
        print("Nothing begins with that." if found.typed else "Nothing more can follow.")
    _print_cut(found)


def _flowed(text: str) -> str:
    return as_cell(" ".join(text.split()))


def _print_paragraphs(text: str, columns: int) -> None:
    for paragraph in filter(str.strip, re.split(r"\n\s*\n", text)):
        print(fill(_flowed(paragraph), columns, initial_indent="    ", subsequent_indent="    "))


def _print_cut(found: Choices) -> None:
    if found.is_cut:
        print(f"There are more than {MAX_ENTRIES}; type more of the one that you want.")


def _more() -> str:
    keys = KeyBindings()

    def answer(event: KeyPressEvent) -> None:
        event.app.exit(result="q" if event.data in ("\x03", "\x04", "\x1b", "Q") else event.data)

    for key in (Keys.Any, "enter", "c-j", "c-c", "c-d"):
        keys.add(key, eager=True)(answer)
    try:
        return _session(key_bindings=keys, erase_when_done=True).prompt(_MORE)
    except (EOFError, KeyboardInterrupt):
        return "q"


def _agrees(question: str) -> bool:
    """A terminal that has gone away cannot be asked again."""
    try:
        return _session().prompt(question).strip().lower() in ("y", "yes")
    except KeyboardInterrupt:
        return False
    except EOFError:
        return True
