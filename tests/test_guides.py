"""The examples of the pages on cards, typed into a lab."""

import re

import pytest

from tests.harness import PATIENT, REPOSITORY
from tests.harness.reader import Reader, files_of


@pytest.fixture(scope="module")
def reader(shared_chassis):
    (shared_chassis.root / "examples").symlink_to(REPOSITORY / "examples")
    reader = Reader(shared_chassis)
    shared_chassis.lab("--cards", 2, *PATIENT)
    return reader


@pytest.mark.parametrize("page", ["modules.md", "rules.md", "controllers.md", "writing-a-card.md"])
def test_the_opening_example_and_each_transcript_go_as_shown(reader, page):
    opening, _, rest = (REPOSITORY / "docs" / page).read_text().partition("\n## ")
    assert "```console" in opening
    for name, text in files_of(opening).items():
        (reader.chassis.root / name).write_text(text)
    steps = re.findall(r"^```(?:sh|console)\n.*?^```\n", opening, re.DOTALL | re.MULTILINE)
    steps += re.findall(r"^```console\n.*?^```\n", rest, re.DOTALL | re.MULTILINE)
    assert reader.follow("".join(steps)) == len(steps)


def test_the_rule_that_is_shown_is_the_file_that_is_applied():
    shown = re.search(r"```toml\n(.*?)```", (REPOSITORY / "docs/rules.md").read_text(), re.DOTALL)[1]
    assert (REPOSITORY / "examples/rules/shed-load.toml").read_text().endswith(shown)


def test_rules_show_cards_by_name_and_not_as_they_joined(reader):
    reader.chassis.card("lc0", "--load", "sim-card", "--attribute", "slot=9")
    rule = """[[rule]]
        name = "r"
        cards = ["lc1", "lc0"]
        when = "1 > 2"
        set = { "/interfaces/interface[name='eth{slot}/1']/enabled" = false }"""
    assert reader.chassis.run("rule", "apply", "-", input=rule).stderr == ""
    rows = reader.chassis.run("rule", "explain", "r").stdout.splitlines()[2:]
    assert [row.split()[0] for row in rows] == ["lc0", "lc1"]
