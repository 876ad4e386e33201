"""The command line, called in this process against one lab."""

import io
import json
import os
import shlex
import subprocess
import sys
from unittest import mock

import asyncssh
import pytest
import typer
from typer.testing import CliRunner

from backplane.errors import RpcError, SetupError
from backplane.files import read_text
from cardcage.cli import app
from cardcage.client import output
from cardcage.client.edit_files import EditFile
from cardcage.commands.examples import EXAMPLES
from cardcage.commands.options import connect_locally
from tests.harness import REPOSITORY, wait_for
from tests.harness.wire import PATIENCE


def run(*arguments, stdin=None, **variables):
    with mock.patch.dict(os.environ, variables):
        return CliRunner().invoke(
            app, list(map(str, arguments)), input=stdin, catch_exceptions=False, prog_name="cardcage"
        )


@pytest.fixture(scope="module")
def lab(shared_chassis):
    shared_chassis.lab("--cards", 1, "--ports", 8)
    with mock.patch.dict(
        os.environ, CARDCAGE_DIR=str(shared_chassis.directory), HOME=str(shared_chassis.root)
    ):
        yield shared_chassis


def described(port, text):
    return (
        '<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces">'
        f"<interface><name>eth1/{port}</name><description>{text}</description></interface></interfaces>"
    )


def edit(lab, port, text, *options):
    (lab.root / "edit.xml").write_text(described(port, text))
    return run("edit", lab.root / "edit.xml", *options)


def configured():
    return run("get", "/interfaces").stdout


def remote(lab):
    return "--master", f"127.0.0.1:{lab.endpoints['netconf']['port']}"


def test_a_dry_run_prints_the_diff_and_changes_nothing(lab):
    assert "[name='eth1/1']/description: tried" in edit(lab, 1, "tried", "--dry-run").stdout
    assert "tried" not in configured()


def test_a_confirmed_edit_is_kept_by_confirm_and_undone_by_cancel(lab):
    edit(lab, 2, "kept", "--confirm", 600)
    assert run("confirm").stdout == "Confirmed.\n"
    edit(lab, 2, "dropped", "--confirm", 600)
    assert "dropped" in configured()
    run("cancel")
    assert "kept" in configured()
    with pytest.raises(SetupError, match="no commit with the id cardcage:admin"):
        run("confirm")


def test_an_edit_that_is_not_confirmed_is_undone(lab):
    assert json.loads(edit(lab, 3, "fleeting", "--confirm", 1, "--json").stdout)["committed"]
    wait_for(lambda: "fleeting" not in configured())


def test_a_confirmed_edit_leaves_the_candidate_changes_of_others_alone(lab):
    with connect_locally(None) as other:
        other.edit(described(4, "theirs"), "candidate")
        with pytest.raises(RpcError, match="uncommitted changes"):
            edit(lab, 5, "ours", "--confirm", 600)
        assert (
            other.call("<get-config><source><candidate/></source></get-config>").findtext(
                ".//{*}interface[{*}name='eth1/4']/{*}description"
            )
            == "theirs"
        )
        other.call("<discard-changes/>")
    assert "theirs" not in configured()


def test_watch_prints_a_line_for_each_chosen_notification(lab):
    watcher = lab.start("watch", "watch", "/netconf-config-change", "--count", 1, "--json")
    wait_for(lambda: "Watching" in lab.log("watch") or watcher.poll() is not None)
    edit(lab, 6, "seen")
    assert watcher.wait(PATIENCE) == 0, lab.log("watch")
    (event,) = map(json.loads, lab.log("watch").splitlines()[1:])
    assert (event["event"], event["data"]["changed-by"]["username"]) == ("netconf-config-change", "admin")


def test_a_remote_master_takes_a_password_and_must_have_the_expected_host_key(lab):
    run("user", "add", "bob", "--password", stdin="a long password\n")
    login = (*remote(lab), "--user", "bob", "--host-key")
    assert "lc1" in run(*login, lab.directory / "host_key.pub", "status", stdin="a long password\n").stdout
    with pytest.raises(SetupError, match="host key"):
        run(*login, lab.directory / "admin_key.pub", "status", stdin="a long password\n")


def test_without_a_host_key_file_the_master_must_be_a_known_host(lab):
    command = (*remote(lab), "--user", "admin", "--key", lab.directory / "admin_key", "status")
    with pytest.raises(SetupError, match="known_hosts"):
        run(*command)
    (lab.root / ".ssh").mkdir()
    entry = f"[127.0.0.1]:{lab.endpoints['netconf']['port']} {(lab.directory / 'host_key.pub').read_text()}"
    (lab.root / ".ssh/known_hosts").write_text(entry)
    assert "lc1" in run(*command).stdout


@pytest.mark.parametrize(
    "line", ["--user bob status", "--dir d --master 127.0.0.1 status", "--master 127.0.0.1 status --dir d"]
)
def test_an_unclear_choice_of_master_is_wrong_usage(line):
    assert run(*line.split()).exit_code == 2


@pytest.mark.parametrize("attribute", ["slot", "", "=1", "==1"])
def test_an_attribute_without_a_name_and_a_value_is_wrong_usage(attribute):
    # --pdp-plain alone is wrong too, so that no card starts if the attribute is let through.
    result = run("card", "--name", "lc9", "--attribute", attribute, "--pdp-plain")
    assert (result.exit_code, "is not NAME=VALUE" in result.stderr) == (2, True)


def test_a_bad_key_leaves_the_user_without_a_role(lab):
    key = lab.root / "carol.pub"
    key.write_text("ssh-ed25519 nonsense")
    with pytest.raises(SetupError, match="not an SSH public key"):
        run("user", "add", "carol", "--key", key, "--role", "admin")
    assert "carol" not in run("get", "/nacm").stdout
    key.write_bytes(asyncssh.generate_private_key("ssh-ed25519").export_public_key())
    run("user", "add", "carol", "--key", key)
    assert "carol" in run("get", "/nacm").stdout


def test_mistyped_names_get_a_suggestion(lab):
    assert "Did you mean 'status'" in run("stauts").stderr
    with pytest.raises(RpcError, match="did you mean lc1"):
        run("module", "list", "lc11")


@pytest.mark.parametrize(("line", "offered"), [("cardcage sta", "status"), ("cardcage sim l", "lc1")])
def test_the_shell_completes_commands_and_cards(lab, line, offered):
    words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    assert run(_CARDCAGE_COMPLETE="complete_bash", **words).stdout.split() == [offered]


def test_every_command_has_examples_that_parse():
    def leaves(command, name=""):
        inner = getattr(command, "commands", None)
        return (
            [leaf for n, c in inner.items() for leaf in leaves(c, f"{name} {n}".strip())]
            if inner
            else [(name, command)]
        )

    for name, command in leaves(typer.main.get_command(app)):
        assert f"cardcage {name}" in (command.epilog or "") + command.help, name
        for example in EXAMPLES.get(name, []):
            command.make_context(name, shlex.split(example))


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "cardcage", "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"lxml", "pyang", "asyncio", "ncclient", "asyncssh", "rich"}


def test_check_passes_the_examples_and_names_each_bad_file(tmp_path):
    good = [
        REPOSITORY / "examples" / name for name in ("fans.py", "example-fans.yang", "rules/shed-load.toml")
    ]
    bad = {"s.toml": "prot = 1", "r.toml": "[[rule]]", "m.yang": "module m {", "m.py": "1 / 0", "e.xml": ""}
    bad["open-page.toml"] = 'http = { host = "0.0.0.0" }'
    for name, text in bad.items():
        (tmp_path / name).write_text(text)
    result = run("check", "--json", *good, *(tmp_path / name for name in bad))
    reports = json.loads(result.stdout)
    assert result.exit_code == 1
    assert [report["ok"] for report in reports] == [True] * len(good) + [False] * len(bad)
    assert all(report["file"] in report["message"] for report in reports)


def test_check_names_the_constraints_that_no_index_helps(tmp_path):
    musts = 'must "count(../word[. = current()]) = 1"; must "not(../word[contains(., current())][2])";'
    file = tmp_path / "m.yang"
    file.write_text(f'module m {{ namespace "urn:m"; prefix m; leaf-list word {{ type string; {musts} }} }}')
    slow = '/m:word: must "not(../word[contains(., current())][2])" may go through all of /m:word'
    result = run("check", file)
    assert (result.exit_code, result.stdout.splitlines()[1:]) == (0, [f"{file}: slow, {slow}"])
    assert json.loads(run("check", "--json", file).stdout)[0]["slow"] == [slow]


@pytest.mark.parametrize("section", ["[opflex]", "[cops]", '[etcd]\nendpoints = ["https://127.0.0.1:1"]'])
def test_check_opens_the_tls_files_of_each_protocol(tmp_path, section):
    tls = 'tls = { certificate = "lost.pem", key = "lost.pem", ca = "lost.pem" }'
    (tmp_path / "master.toml").write_text(f"{section}\n{tls}")
    result = run("check", tmp_path / "master.toml")
    assert (result.exit_code, "lost.pem for TLS" in result.stderr) == (1, True)


def test_progress_shows_on_a_terminal_and_is_wiped(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(output, "PROGRESS_SECONDS", 0.01)
    with output.progress("Committing"):
        wait_for(lambda: "Committing..." in terminal.getvalue())
    assert terminal.getvalue().endswith("\r\x1b[K")


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("UTF-16", "utf-16-be"),
        ("utf-16", "utf-8"),
        ("cp1252", "cp1252"),
    ],
)
def test_an_edit_reads_the_same_however_it_was_saved(tmp_path, declared, encoding):
    text = f'\r\n<?xml version="1.0" encoding = "{declared}"?>\r\n<config>{described(1, "é€")}</config>\r\n'
    (tmp_path / "edit.xml").write_bytes(text.encode(encoding))
    assert "<description>é€</description>" in EditFile(tmp_path / "edit.xml", None).config


@pytest.mark.parametrize("comment", ["# coding: cp1252", "// -*- coding: cp1252 -*-"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_comment_declares_the_encoding_of_a_file_that_is_not_utf_8(tmp_path, comment, encoding):
    (tmp_path / "file").write_bytes(f"{comment}\r\né".encode(encoding))
    assert read_text(tmp_path / "file") == f"{comment}\né"


def test_an_undeclared_encoding_is_refused_with_its_line(tmp_path):
    (tmp_path / "file").write_bytes("a\rb\r\né".encode("cp1252"))
    with pytest.raises(SetupError, match="file:3: this is not utf-8"):
        read_text(tmp_path / "file")


def test_an_edit_comes_from_standard_input_with_its_state_and_says_so(lab):
    edit(lab, 7, "spare")
    done = run("edit", "-", stdin=run("get", "--state").stdout.replace(">spare<", ">piped<").encode("utf-16"))
    assert done.stdout == "Committed.\n" and "left out state" in done.stderr and "oper-status" in done.stderr
    assert "piped" in configured()


def test_an_identity_keeps_its_prefix_on_the_way_to_the_master(lab):
    with connect_locally(None) as client, pytest.raises(RpcError, match="not a known identity"):
        own = 'xmlns:own="urn:ietf:params:xml:ns:yang:ietf-interfaces"'
        client.edit(described(1, "").replace("<description>", f"<type {own}>own:none</type><description>"))


def test_every_key_of_a_file_is_taken(lab):
    keys = [asyncssh.generate_private_key("ssh-ed25519", comment="zoë") for _ in range(2)]
    listed = "# Two of them\r\n" + "".join(key.export_public_key().decode() for key in keys)
    assert run("user", "add", "twice", "--key", "-", stdin=listed).exit_code == 0
    keys[1].write_private_key(lab.root / "second")
    assert lab.connect(user="twice", key=lab.root / "second").get_config("/interfaces") is not None


def test_an_enrolment_that_could_not_be_used_leaves_the_cards_key_as_it_is(lab):
    with mock.patch("cardcage.client.session.Client.rpc", side_effect=AssertionError("the key is replaced")):
        with pytest.raises(SetupError, match="is a directory"):
            run("enrol", "lc7", "--output", lab.root)
        result = run("enrol", "lc7", "--output", lab.root / "lc7.enrolment", "--address", "127.0.0.1:83OO")
    assert (result.exit_code, "is not HOST:PORT" in result.stderr) == (2, True)


def test_attaching_a_host_to_an_unknown_card_names_that_card(lab):
    with pytest.raises(SetupError, match="lc9 is not a simulated card that is running"):
        run("sim", "lc9", "attach", "eth9/1", "02:00:00:00:00:01")


def test_a_role_for_a_name_without_an_account_is_kept_with_a_warning(lab):
    early = run("user", "add", "dora", "--role", "operator")
    assert (early.exit_code, early.stdout, "dora has no account" in early.stderr) == (0, "", True)
    assert run("user", "add", "dora", "--password", stdin="a long password\n").stderr == ""
    assert ["dora", "operator"] in [line.split()[:2] for line in run("user", "list").stdout.splitlines()]
    assert run("user", "add", "dora", "--role", "admin").stderr == ""


def test_a_lab_counts_one_card_in_the_singular(lab):
    wait_for(lambda: "are running" in lab.log("lab"))
    assert "A master and 1 card of 8 ports are running." in lab.log("lab")
