"""From a rule file to an edit."""

import pytest
from lxml import etree

from backplane.errors import SetupError
from backplane.netconf.names import NETCONF
from cardcage.client.rule_files import RuleFile

RULE, WHEN, SET = '[[rule]]\nname = "r"\n', 'when = "hot"\n', 'set = { "/a" = 1 }\n'
WHOLE, PARAMETER = RULE + WHEN + SET, "[parameters.p]\n"
XML = (
    'when = \'<cond><simple_cond comp="GT">'
    "<expr><var>%s</var></expr><expr><num>6</num></expr></simple_cond></cond>'\n"
)
INSTALLED = {"r": {"set": [{"path": "/a"}, {"path": "/b"}], "remove": ["/c"], "attribute": [{"name": "x"}]}}


@pytest.fixture
def edit(tmp_path):
    def outline(text, installed=None, encoding="utf-8"):
        """The rule's operation, and each of its parts after the name."""
        (tmp_path / "rules.toml").write_bytes(text.encode(encoding))
        (rule,) = etree.fromstring(RuleFile(tmp_path / "rules.toml").edit(installed or {}))
        operation = f"{{{NETCONF}}}operation"
        parts = ([part.get(operation), etree.QName(part).localname, *part.itertext()] for part in rule[1:])
        return rule.get(operation), [" ".join(filter(None, part)) for part in parts]

    return outline


@pytest.mark.parametrize(
    ("text", "subject", "cause"),
    [
        ("[[rule]", "", "not TOML"),
        ("", "", "has no [[rule]]"),
        ("[rule]", "", "written [[rule]]"),
        ("[[rules]]", "", "did you mean rule?"),
        ("[[rule]]", "rule number 1", "needs a name"),
        (WHOLE * 2, "rule r", "two rules"),
        (RULE + WHEN, "rule r", "no actions"),
        (RULE + SET, "rule r", "no condition"),
        (RULE + SET + 'when = "a >"', "rule r", "found the end"),
        (RULE + SET + "when = true", "rule r", "text in quotes"),
        (RULE + SET + XML % "1", "rule r", "parameter's name"),
        (WHOLE + "priorty = 1", "rule r", "did you mean priority?"),
        (WHOLE + "priority = 65536", "rule r", "0 to 65535"),
        (WHOLE + "hold_on = 5", "rule r", "hold_on must be a time"),
        (WHOLE + "cards = []", "rule r", "cards is empty"),
        (WHOLE + 'cards = [["lc1"]]', "rule r", "printable text"),
        (RULE + WHEN + 'set = { "/a" = nan }', "rule r", "must be a number"),
        (RULE + WHEN + 'set = { "/a" = 1e999 }', "rule r", "40 digits"),
        (RULE + WHEN + 'set = { "/a" = [] }', "rule r", "is empty"),
        (RULE + WHEN + 'set = { "/a/b" = 1, "/a" = { b = 2 } }', "rule r", "two values"),
        (PARAMETER, "parameter p", "exactly one"),
        (PARAMETER + 'clock = "weekday"', "parameter p", "needs a zone"),
        (PARAMETER + 'clock = "year"\nzone = "UTC"', "parameter p", "time-of-day"),
        (PARAMETER + 'state = "/a"\nevery = "1ms"', "parameter p", "from 10 ms"),
        ("[parameters.a-b]\nvalue = 1", "parameter a-b", "underscores"),
    ],
)
def test_a_mistake_names_the_file_the_rule_and_the_cause(edit, text, subject, cause):
    with pytest.raises(SetupError) as refusal:
        edit(text)
    assert all(part in str(refusal.value) for part in ("rules.toml", subject, cause)), refusal.value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_whole_rule_replaces_the_installed_one(edit, encoding):
    text = RULE + XML % "t" + 'hold_on = "1.5s"\nset = { "/a" = { on = false, tag = ["é"], n = 1e2 } }'
    parts = ["hold-on 1500", "when t > 6", "set /a/on false", "set /a/tag[.='é']", "set /a/n 100"]
    assert edit(text, INSTALLED, encoding) == ("replace", parts)


@pytest.mark.parametrize(
    ("half", "parts"),
    [
        (WHEN, ["when hot"]),
        (SET, ["set /a 1", "remove set /b", "remove remove /c"]),
        ("attributes = {}", ["remove attribute x"]),
    ],
)
def test_half_a_rule_leaves_the_rest_alone(edit, half, parts):
    assert edit(RULE + half, INSTALLED) == ("merge", parts)


def test_empty_actions_do_not_quietly_keep_the_installed_ones(edit):
    with pytest.raises(SetupError, match="no actions"):
        edit(RULE + WHEN + "set = {}", INSTALLED)
