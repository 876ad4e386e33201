"""What each line of the shell does. It prints to standard output, and raises what is refused."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from backplane.errors import RpcError, SetupError, no_such, quoted
from backplane.netconf.parsing import parse_own
from backplane.terminal import one_line
from backplane.yang.encoding.listing import SECRET, is_secret
from backplane.yang.schema.mounts import Position
from cardcage.client import documents
from cardcage.client.modelled import calls
from cardcage.client.modelled.branches import ends, inner_xml, read_into, root_of
from cardcage.client.modelled.draft import Draft
from cardcage.client.modelled.models import Models
from cardcage.client.modelled.paths import is_state, namespaces_of, refusal, require_text, selection, xpath_of
from cardcage.client.modelled.table import list_at, print_list
from cardcage.client.modelled.words import Word, as_word, set_line, split, tree_lines
from cardcage.client.output import print_history, print_outcome, print_table, warn_missing, warn_of_comment
from cardcage.client.session import Client
from cardcage.shell.walk import path_in, settings, walk

MAX_LINE = 1 << 20
_HISTORY = "cardcage-history"
_RED, _GREEN, _PLAIN = "\x1b[31m", "\x1b[32m", "\x1b[0m"

Words = Sequence[Word]


class Usage(NamedTuple):
    """Of one command, for `help` and for completion."""

    arguments: str
    purpose: str


COMMANDS = {
    "set": Usage("PATH [VALUE]", "Give a leaf a value, or make an entry."),
    "delete": Usage("PATH", "Remove a node, or every entry of a list."),
    "show": Usage("[state] [PATH] [| FORM]", "Print the configuration with your changes, or the state."),
    "compare": Usage("", "Print what your changes would do to running."),
    "commit": Usage("[check] [confirmed SECONDS] [comment TEXT]", "Make your changes, in one commit."),
    "confirm": Usage("", "Keep what `commit confirmed` made."),
    "cancel": Usage("", "Undo what `commit confirmed` made."),
    "discard": Usage("[PATH]", "Forget your changes."),
    "history": Usage("", "List the commits."),
    "rollback": Usage("N", "Undo commit N at once, by a new commit."),
    "rpc": Usage("[PATH] NAME [LEAF=VALUE]... [--card NAME|all]", "Call an RPC, or an action of a node."),
    "help": Usage("", "List the commands."),
    "exit": Usage("", "Leave the shell."),
}
FORMS = {
    "set": "Lines that the shell takes back.",
    "table": "A row for each entry of a list.",
    "json": "As in RFC 7951.",
    "xml": "As in NETCONF.",
}
COMMIT_OPTIONS = {
    "check": "Validate the changes and ask the cards, but commit nothing.",
    "confirmed": "Undo the commit unless it is confirmed within so many seconds.",
    "comment": "Say why, for the history.",
}


class Leave(Exception):
    """The line was `exit`."""


def _number(what: str, words: Words, most: int) -> int:
    text = words[0].text if words else ""
    if not (text.isascii() and text.isdecimal() and len(text) < 20 and 0 < int(text) <= most):
        raise SetupError(f"{what} needs a number above 0" + f", not {quoted(text)}" * bool(words))
    return int(text)


def _no_more(command: str, words: Words) -> None:
    if words:
        usage = f"{command} {COMMANDS[command].arguments}".strip()
        raise SetupError(f"{quoted(words[0].text)} has no place here; write: {usage}")


def _commit_options(words: Words) -> tuple[bool, int, str]:
    """Whether it is only a check, the seconds of `confirmed`, and the comment."""
    is_check, seconds, comment = False, 0, ""
    while words:
        option, words = words[0].text, words[1:]
        if option == "check":
            is_check = True
        elif option == "confirmed":
            seconds, words = _number("confirmed", words, 2**32 - 1), words[1:]
        elif option != "comment":
            raise no_such("option of commit", option, COMMIT_OPTIONS)
        elif not words:
            raise SetupError("comment needs a text")
        else:  # without quotes it is the rest of the line, but must not swallow a way back
            is_confirmed = len(words) > 2 and words[-2].is_keyword("confirmed") and words[-1].text.isdecimal()
            taken = 1 if words[0].is_quoted else len(words) - 2 * is_confirmed
            comment, words = require_text(" ".join(w.text for w in words[:taken])), words[taken:]
    return is_check, seconds, comment


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        sys.stdout.write(f"{line}\n")


class Interpreter:
    """One operator's shell. Its changes are in `draft` until `commit`, and outlast a lost connection."""

    def __init__(self, connect: Callable[[], Client]) -> None:
        self._connect = connect
        self.models = Models(connect())
        self.draft = Draft(self.models)
        self.is_coloured = False
        self.saw_secret = False  # in the last line
        self._awaits_confirmation = False

    @property
    def client(self) -> Client:
        return self.models.client

    def close(self) -> None:
        self.client.close()

    def refresh(self) -> None:
        """Take up the models as they are now, on a new connection if the last one is lost."""
        with suppress(SetupError):
            return self.models.refresh()
        self.client.close()
        self.models.use(self._connect())

    def run(self, line: str) -> None:
        self.saw_secret = False
        if len(line) > MAX_LINE:
            raise SetupError(f"a line has at most {MAX_LINE} characters; use `cardcage edit`")
        if not (words := split(line)):
            return
        if words[-1].is_open:
            raise SetupError("a quote is not closed")
        name = "exit" if words[0].text == "quit" else "help" if words[0].text == "?" else words[0].text
        if name not in COMMANDS:
            raise no_such("command", name, COMMANDS)
        if name != "show" and any(word.is_keyword("|") for word in words):
            raise SetupError("only show takes a |; put quotes around a value that has one")
        if not COMMANDS[name].arguments:
            _no_more(name, words[1:])
        if name not in ("set", "discard", "help", "exit"):
            self.refresh()
        getattr(self, f"_{name}")(words[1:])

    def _set(self, words: Words) -> None:
        """The master is asked only if the line does not fit the models, so a long script is quick."""
        try:
            wanted = self._checked(words)
        except (RpcError, SetupError):
            self.refresh()
            wanted = self._checked(words)
        for at, text in wanted:
            self.draft.choose(at)
            self.draft.set(at, text)

    def _checked(self, words: Words) -> list[tuple[Position, str | None]]:
        trial, wanted = Draft(self.models), []
        for found, text in settings(self.models.root, words):
            self.saw_secret |= any(map(is_secret, found.at.nodes))
            trial.set(found.at, text)
            wanted.append((found.at, text))
        return wanted

    def _delete(self, words: Words) -> None:
        self.draft.delete(path_in(self.models.root, words), look_first=True)

    def _discard(self, words: Words) -> None:
        self.draft.discard(path_in(self.models.root, words))

    def _show(self, words: Words) -> None:
        state = bool(words) and words[0].is_keyword("state")
        bar = next((n for n, word in enumerate(words) if word.is_keyword("|")), len(words))
        form = " ".join(word.text for word in words[bar + 1 :]).removeprefix("display ")
        if form == "compare" and not bar:
            return self._compare(())
        if words[bar:] and form not in FORMS:
            raise no_such("form", form, FORMS)
        root = self.models.root
        at = path_in(root, words[state:bar], wildcards=True)
        if not state and is_state(at):
            raise refusal("this is state; use `show state`", at)
        if state and form == "set":
            raise SetupError("state cannot be set; leave out `state`")
        rows = list_at(at, state) if form == "table" else at
        wanted = selection(xpath_of(at), namespaces_of(at)) if at.steps else ""
        is_changed = not state and any(self.draft.root.matching(at.steps[:1])) and bool(self.draft)
        if form == "table" and not is_changed:
            return print_list(rows, self.client.get_in_pieces(wanted, state=state))
        data = self.client.get(wanted, state=state)
        warn_missing(documents.unavailable(data), documents.problems(data))
        if is_changed or form not in ("xml", "json"):
            if unknown := read_into(tree := root_of(root), root, data):
                names = ", ".join(sorted(unknown))
                print(one_line(f"cardcage: {names} has no model; see `cardcage get`"), file=sys.stderr)
            is_key = len(at.nodes) > 1 and at.nodes[-1] in at.nodes[-2].keys
            tree = self.draft.over(tree, at.steps[: len(at.steps) - is_key]) if is_changed else tree
            if form == "set":
                return _print(set_line(way, as_word(way[-1].text)) for way in ends(tree))
            if not form:
                return _print(tree_lines(tree))
            for way in ends(tree):
                for branch in way:
                    branch.operation = None
            data = parse_own(xml := f"<data>{''.join(inner_xml(tree))}</data>")
            if form == "table":
                return print_list(rows, [f"<rpc-reply>{xml}</rpc-reply>".encode()])
        is_json = form == "json"
        print(
            documents.as_json(data, root.schema, self.models.mounted) if is_json else documents.as_xml(data)
        )

    def _compare(self, _: Words) -> None:
        is_same = True
        for way, before, after in self.draft.differences():
            is_same = False
            for sign, colour, text in (("-", _RED, before), ("+", _GREEN, after)):
                if text is not None:
                    line = f"{sign} {set_line(way, SECRET if is_secret(way[-1].node) else as_word(text))}"
                    print(f"{colour}{line}{_PLAIN}" if self.is_coloured else line)
        if is_same:
            print("Your changes would change nothing." if self.draft else "You have no changes.")

    def _commit(self, words: Words) -> None:
        is_check, seconds, comment = _commit_options(words)
        config = self.draft.config
        if is_check:
            if seconds or comment:
                raise SetupError("commit check commits nothing, so it takes no other option")
            self.client.check_edit(config)
            print("It would be accepted.")
            return
        if not (self.draft or self._awaits_confirmation):
            print("You have no changes to commit.")
            return
        if comment and not config:
            raise SetupError("there is no change for the comment to go with; give it to `commit confirmed`")
        follows, self._awaits_confirmation = self._awaits_confirmation, False
        try:
            if seconds or follows:
                self.client.commit(config, self.client.persist_id, seconds, comment, follows=follows)
            else:
                self.client.edit(config, comment=comment)
        except RpcError:
            self._awaits_confirmation = follows
            raise
        warn_of_comment(comment, config)
        self._awaits_confirmation = bool(seconds)
        self.draft.discard(self.models.root)
        if seconds:
            print(f"Committed for {seconds} s. Keep it with `commit`, or undo it with `cancel`.")
        else:
            print("Committed." if config else "Confirmed.")

    def _confirm(self, _: Words) -> None:
        self._awaits_confirmation = False
        self.client.confirm(self.client.persist_id)
        print("Confirmed.")

    def _cancel(self, _: Words) -> None:
        self._awaits_confirmation = False
        self.client.cancel(self.client.persist_id)
        print("Undone.")

    def _history(self, _: Words) -> None:
        print_history(self.client.output(_HISTORY, "get-history").get("commit", []))

    def _rollback(self, words: Words) -> None:
        number = _number("rollback", words, 2**63)
        _no_more("rollback", words[1:])
        if self.draft:
            raise SetupError("a rollback is a commit of its own; commit or discard your changes first")
        outcome = self.client.output(_HISTORY, "rollback", f"<number>{number}</number>")
        print_outcome(f"Undid commit {number}", outcome, as_json=False)

    def _rpc(self, words: Words) -> None:
        at, _, rest = found = walk(self.models.root, words, to_operation=True)
        if not found.is_at_operation:
            raise refusal("name an RPC or an action", at)
        self.saw_secret = any(map(is_secret, at.nodes[-1].walk()))
        card, as_json, assignments, given = None, False, [], iter(rest)
        for word in given:
            if word.is_keyword("--json"):
                as_json = True
            elif not word.is_keyword("--card"):
                assignments.append(word.text)
            elif not (card := next((name.text for name in given), None)):
                raise SetupError(f"--card needs a name, or {calls.ALL_CARDS}")
        calls.call(self.client, at, assignments, card, as_json)

    def _help(self, _: Words) -> None:
        rows = ((f"{name} {usage.arguments}", usage.purpose) for name, usage in COMMANDS.items())
        print_table(("COMMAND", "WHAT IT DOES"), rows)
        print(f"A FORM is {', '.join(FORMS)}. Tab completes a word, and ? describes the choices.")

    def _exit(self, _: Words) -> None:
        raise Leave


def run_script(shell: Interpreter, lines: Iterable[str]) -> None:
    """It stops at its first error. Changes that it leaves uncommitted are one."""
    with suppress(Leave):
        for number, line in enumerate(lines, 1):
            try:
                shell.run(line.rstrip("\r\n"))
            except (RpcError, SetupError) as error:
                raise SetupError(f"line {number}: {error}") from None
            finally:
                sys.stdout.flush()
    if shell.draft:
        raise SetupError("the script's last changes were not committed; end it with `commit` or `discard`")
