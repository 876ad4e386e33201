"""The README and docs/, held against the product. tests/cardcage/test_clients.py runs docs/clients.md."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from typer.main import get_command

from cardcage.cli import app
from tests.harness import REPOSITORY, Chassis

README = REPOSITORY / "README.md"
DOCS = sorted((REPOSITORY / "docs").glob("*.md"))
RESTCONF = REPOSITORY / "docs/restconf.md"
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
CARDCAGE = get_command(app)


def blocks(page, *languages):
    return [text for language, text in FENCE.findall(page.read_text()) if language in languages]


def prose(page):
    return FENCE.sub("", page.read_text())


def arguments(line):
    program, *rest = shlex.split(line, comments=True)
    assert program == "cardcage"
    return rest


@pytest.fixture(scope="module")
def real_lab(shared_chassis):
    (shared_chassis.root / "examples").symlink_to(REPOSITORY / "examples")
    shared_chassis.lab("--cards", 2, "--ports", 2)
    return shared_chassis


@pytest.fixture
def lab(real_lab, monkeypatch):
    """With commands that are forks. Only the README's are about starting as a user does."""
    monkeypatch.setattr(real_lab, "fork_server", Chassis.fork_server)
    return real_lab


def replay(lab, transcript):
    for step in re.split(r"^\$ ", transcript, flags=re.MULTILINE)[1:]:
        line, _, printed = step.partition("\n")
        if line != ". .venv/bin/activate":
            result = lab.run(*arguments(line))
            refused = printed.startswith("cardcage: ")
            assert (result.stdout + result.stderr, result.returncode) == (printed, int(refused)), line


def test_the_readmes_commands_print_what_it_shows(real_lab):
    lab = real_lab
    first_commit, shared_table, with_the_tray = blocks(README, "console")
    replay(lab, first_commit)
    replay(lab, shared_table)
    (line,) = re.findall(r"^cardcage card .*", README.read_text(), re.MULTILINE)
    lab.start("tray", *arguments(line))
    lab.await_state("tray", "in-sync")
    replay(lab, with_the_tray)


def test_the_commands_and_the_shell_print_what_their_page_shows(lab):
    page = REPOSITORY / "docs/commands.md"
    for transcript in blocks(page, "console"):
        replay(lab, transcript)
    (session,) = blocks(page, "text")
    typed = re.compile(r"^admin@127\.0\.0\.1\*?> (.*\n)", re.MULTILINE)
    result = lab.run("shell", input="".join(typed.findall(session)))
    assert (result.stdout, result.stderr) == (typed.sub("", session), "")
    (script,) = blocks(page, "sh")
    define = f'set -e; cardcage() {{ {shlex.quote(sys.executable)} -m cardcage "$@"; }}\n'
    done = subprocess.run(
        ["sh", "-c", define + script], cwd=lab.root, env=lab.environment, capture_output=True
    )
    assert (done.stdout, done.stderr) == (b"Committed.\n", b"")
    port = "/interfaces/interface[name='eth1/2']"
    assert lab.run("delete", f"{port}/enabled", f"{port}/description").returncode == 0


def test_the_readmes_module_is_the_file_that_it_loads():
    assert blocks(README, "python") == [(REPOSITORY / "examples/fans.py").read_text()]


def test_the_readmes_figures_are_the_measured_ones():
    times = re.compile(r"[\d.,]+ ms")
    quoted = set(times.findall(README.read_text()))
    assert quoted
    assert quoted <= set(times.findall((REPOSITORY / "docs/performance.md").read_text()))


def test_the_readmes_table_has_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", README.read_text(), re.MULTILINE)
    assert sorted(listed) == [page.name for page in DOCS]


def test_the_policy_edit_of_the_docs_is_accepted(lab):
    (edit,) = blocks(REPOSITORY / "docs/opflex.md", "xml")
    (lab.root / "policy.xml").write_text(edit)
    result = lab.run("edit", "policy.xml")
    assert (result.stdout, result.stderr) == ("Committed.\n", "")


def in_shell(lab, script):
    """Where the lab's directory and port are the usual ones."""
    if not (usual := lab.root / ".cardcage").exists():
        usual.symlink_to(lab.directory)
    port = str(lab.endpoints["restconf"]["port"])
    done = subprocess.run(
        ["bash", "-e", "-c", script.replace("8443", port)],
        cwd=lab.root,
        env={"HOME": str(lab.root), "PATH": os.environ["PATH"], "LANG": "C.UTF-8"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.replace(port, "8443")


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_curl_commands_of_the_restconf_page_print_what_it_shows(lab):
    setup = blocks(RESTCONF, "sh")[0]
    steps = re.findall(
        r"^\$ ((?:.*\n)(?:  .*\n)*)((?:[^$\n].*\n)*)", "".join(blocks(RESTCONF, "console")), re.MULTILINE
    )
    assert len(steps) > 5
    for command, printed in steps:
        assert in_shell(lab, setup + command) == printed, command


@pytest.mark.skipif(not shutil.which("ansible-playbook"), reason="Ansible is not installed")
def test_the_playbook_of_the_restconf_page_changes_nothing_the_second_time(lab):
    assert (
        lab.run("user", "add", "robot", "--password", "--role", "operator", input="sesame\n").returncode == 0
    )
    (playbook,) = blocks(RESTCONF, "yaml")
    (lab.root / "ports.yml").write_text(playbook.replace("8443", str(lab.endpoints["restconf"]["port"])))
    command = blocks(RESTCONF, "sh")[-1].splitlines()[-1]
    assert [re.search(r"changed=(\d+)", in_shell(lab, command))[1] for _ in range(2)] == ["2", "0"]
    assert lab.restconf().get("cardcage-sim-vlans:vlans/vlan=30/name") == {
        "cardcage-sim-vlans:name": "guests"
    }


@pytest.mark.parametrize("name", ["operating.md", "netconf.md", "yang.md", "access.md"])
def test_the_examples_of_an_operators_page_print_what_it_shows(lab, name):
    page, port = REPOSITORY / "docs" / name, str(lab.endpoints["netconf"]["port"])
    in_shell(lab, "cp .cardcage/admin_key kim; cp .cardcage/admin_key.pub kim.pub")
    if name == "access.md":
        (lab.root / "links-only.yaml").write_text(*blocks(page, "yaml"))
    for source in blocks(page, "python"):
        in_shell(lab, shlex.join([sys.executable, "-c", source.replace("8300", port)]))
    transcripts = blocks(page, "console")
    assert transcripts
    for transcript in transcripts:
        replay(lab, transcript.replace("8300", port))


def test_settings_and_rules_in_the_docs_pass_the_offline_check(chassis):
    files = list((REPOSITORY / "examples/rules").glob("*.toml"))
    for page in DOCS:
        for number, text in enumerate(blocks(page, "toml")):
            files.append(chassis.root / f"{page.stem}-{number}.toml")
            files[-1].write_text(text)
    result = chassis.run("check", *files)
    faults = result.stderr.splitlines()
    assert len(result.stdout.splitlines()) + len(faults) == len(files)
    # Certificates are the reader's to supply, and are opened only once all else has passed.
    assert [fault for fault in faults if not re.search(r"\.pem .*for TLS: .*[Nn]o such file", fault)] == []


def test_python_in_the_docs_parses():
    sources = [(page, text) for page in DOCS for text in blocks(page, "python")]
    assert sources
    for page, text in sources:
        assert ast.parse(text, page.name).body


def unknown_word(command, words):
    """The first word that is no command or option where it stands. `a|b` offers a choice."""
    options = {name: option for option in command.params for name in (*option.opts, *option.secondary_opts)}
    words = iter(words)
    for word in words:
        if word.startswith("--") and word != "--help":
            if word not in options:
                return word
            if not options[word].is_flag:
                next(words, None)
        elif hasattr(command, "commands") and word not in ("", "--help"):
            rest = list(words)
            faults = (
                unknown_word(command.commands[name], rest) if name in command.commands else name
                for name in word.split("|")
            )
            return next(filter(None, faults), None)
    return None


def words_of(line):
    return [word.strip("[].") for word in line.partition(" #")[0].replace("\\|", "|").split()]


def command_lines(page):
    lines = re.findall(r"`cardcage\s([^`]*)`", prose(page))
    for text in blocks(page, "", "sh", "console"):
        lines += re.findall(r"(?:^|^\$ |/bin/)cardcage (.*)", text, re.MULTILINE)
    for table in re.findall(r"^\| Command \|.*?\n\n", prose(page), re.DOTALL | re.MULTILINE):
        for cell in re.findall(r"^\| (`.*?)(?<!\\)\| ", table, re.MULTILINE):
            lines += [span.removeprefix("cardcage ") for span in re.findall(r"`(.*?)`", cell)]
    return lines


@pytest.mark.parametrize(
    ("line", "word"),
    [("stats", "stats"), ("--dir x rule list|show", "show"), ("edit FILE [--dry]", "--dry")],
)
def test_a_wrong_command_line_would_be_noticed(line, word):
    assert unknown_word(CARDCAGE, words_of(line)) == word


def test_every_command_line_names_real_commands_and_options():
    lines = [(page.name, line) for page in (README, *DOCS) for line in command_lines(page)]
    assert lines
    assert [(page, line) for page, line in lines if unknown_word(CARDCAGE, words_of(line))] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, REPOSITORY / "CONTRIBUTING.md", *DOCS], ids=lambda page: page.name)
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
