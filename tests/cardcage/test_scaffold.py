"""`cardcage new`, and through what it writes, the fixture `cardcage`."""

import runpy

import pytest
from typer.testing import CliRunner

from backplane.errors import SetupError
from cardcage.commands import check
from cardcage.commands.scaffold import app
from cardcage.scaffold import write_module
from subagent import Module, Refused
from tests.harness.switch_model import LLDP, modules_in

MODEL = """module acme-laser { yang-version 1.1; namespace "urn:laser"; prefix l;
  container lasers {
    leaf mode { type enumeration { enum cw; enum pulsed; } mandatory true; }
    list laser { key id; leaf id { type uint8; } leaf power { type uint8; config false; }
      action apply { output { leaf said { type string; } } }
      notification blinked { leaf times { type uint8; } } } }
  rpc import { input { leaf count { type uint16; mandatory true; } } }
}"""
AUGMENT = """module acme-colour { yang-version 1.1; namespace "urn:colour"; prefix c;
  import ietf-interfaces { prefix if; }
  augment /if:interfaces/if:interface { leaf colour { type string; } } }"""


def model(directory, text=MODEL):
    (file := directory / "model.yang").write_text(text)
    return file


@pytest.mark.parametrize(
    ("text", "which", "count"), [(MODEL, 0, 2), (MODEL, 1, 2), (AUGMENT, 0, 1)], ids=range(3)
)
def test_the_written_tests_pass(cardcage, tmp_path, monkeypatch, text, which, count):
    written = write_module(model(tmp_path, text))
    tests = [test for name, test in runpy.run_path(str(written.test)).items() if name.startswith("test_")]
    assert len(tests) == count
    monkeypatch.setattr(cardcage, "_home", tmp_path)
    tests[which](cardcage)


@pytest.mark.parametrize("name", ["acme_laser.py", "test_acme_laser.py"])
def test_nothing_is_written_if_either_file_exists(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "it exists" in str(CliRunner().invoke(app, [str(model(tmp_path))]).exception)
    assert {file.name: file.read_text() for file in tmp_path.glob("*.py")} == {name: "mine"}


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("module m {", "model.yang:"),
        ("// part\nsubmodule s { belongs-to ietf-interfaces { prefix i; } }", "is a submodule"),
        ('module m { namespace "urn:m"; prefix m; typedef t { type string; } }', "defines no data"),
    ],
)
def test_a_model_that_makes_no_card_is_refused(tmp_path, text, why):
    with pytest.raises(SetupError, match=why):
        write_module(model(tmp_path, text))
    assert not list(tmp_path.glob("*.py"))


def test_a_mandatory_value_that_cannot_be_made_up_is_named(tmp_path):
    text = MODEL.replace("enumeration { enum cw; enum pulsed; }", "string { pattern 'x{9}'; }")
    assert "requires /lasers/mode" in CliRunner().invoke(app, [str(model(tmp_path, text))]).output


def test_the_fixture_drives_actions_xml_and_failures(cardcage, tmp_path):
    module = Module("laser", model(tmp_path), "/lasers", initial={"lasers": {"mode": "cw"}})
    module.state(lambda: 1 / 0)

    @module.action("apply")
    def blink(path, given):
        module.notify("blinked", {"times": 2}, at=path)
        return {"said": path.keys["id"]}

    cardcage.load(module)
    cardcage.edit({"lasers": {"laser": [{"id": 7}]}})
    assert cardcage.action("apply", "/lasers/laser[id='7']") == {"said": "7"}
    assert cardcage.notification("blinked") == {"times": 2}
    with pytest.raises(TimeoutError):
        cardcage.notification("blinked", seconds=0)
    with pytest.raises(ValueError, match="did you mean import"):
        cardcage.rpc("imprt")
    with pytest.raises(Refused, match="not one of cw"):
        cardcage.edit({"lasers": {"mode": "off"}})
    with pytest.raises(Refused, match="division by zero"):
        cardcage.state()
    deletion = '<lasers xmlns="urn:laser"><laser nc:operation="delete"><id>7</id></laser></lasers>'
    cardcage.edit(deletion)
    assert cardcage.get() == {"lasers": {"mode": "cw"}}
    with pytest.raises(Refused) as refused:
        cardcage.edit(deletion)
    assert (refused.value.tag, str(refused.value.path)) == ("data-missing", "/lasers/laser[id='7']")


def test_imports_are_found_in_yang_dirs_and_shared_paths_are_not_owned(cardcage, tmp_path):
    (tmp_path / "lib/deep").mkdir(parents=True)
    modules_in(tmp_path / "lib/deep")
    (file := tmp_path / "lldp.yang").write_text(LLDP)
    options = ["--yang-dir", str(tmp_path / "lib"), "--reports"]
    assert "no node lldq" in str(CliRunner().invoke(app, [str(file), *options, "/ports/port/lldq"]).exception)
    assert CliRunner().invoke(app, [str(file), *options, "/ports/port/lldp"]).exit_code == 0
    (module,) = cardcage.load(tmp_path / "lldp.py")
    assert (module.owns, module.reports) == ([], ["/ports/port/lldp"])
    checked = CliRunner().invoke(check.app, [str(tmp_path / "lldp.py")])
    assert "ok, the module lldp (reports /ports/port/lldp)" in checked.output


def test_check_refuses_a_module_that_reports_in_the_masters_models(tmp_path):
    code = 'from subagent import Module\nm = Module("m", "ietf-netconf-acm", reports="/nacm")'
    (tmp_path / "m.py").write_text(code)
    checked = CliRunner().invoke(check.app, [str(tmp_path / "m.py")])
    assert (checked.exit_code, "reports /nacm, which is the master's own" in checked.output) == (1, True)


@pytest.mark.parametrize(
    ("declared", "status", "said"),
    [
        ('"ietf-netconf-acm", owns="/nacm"', 1, "owns /nacm, which is the master's own"),
        ('"cardcage-opflex", owns="/policy"', 0, "ok, the module m"),
        ('"ietf-restconf-monitoring", owns="/restconf-state"', 0, "a master that serves RESTCONF refuses"),
        ('"ietf-restconf-monitoring", reports="/restconf-state"', 0, "a master that serves RESTCONF refuses"),
    ],
)
def test_check_says_which_masters_keep_a_modules_paths_for_themselves(tmp_path, declared, status, said):
    (tmp_path / "m.py").write_text(f'from subagent import Module\nm = Module("m", {declared})')
    checked = CliRunner().invoke(check.app, [str(tmp_path / "m.py")])
    assert (checked.exit_code, said in checked.output) == (status, True), checked.output


@pytest.mark.parametrize(
    ("follows", "reports", "dropped"),
    [
        ([], [], False),
        (["/lasers"], [], True),
        (["/lasers"], ["/lasers/mode"], True),
        (["/lasers"], ["/lasers"], False),
        (["/lasers"], ["/lasers/laser[id='1']/power"], False),
    ],
)
def test_state_that_the_card_would_drop_is_marked(tmp_path, follows, reports, dropped):
    text = write_module(model(tmp_path), follows=follows, reports=reports).module.read_text()
    remark = " (dropped until `reports` has it)" if dropped else ""
    assert f"    /lasers/laser/power{remark}\n" in text
