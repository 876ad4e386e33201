import asyncio
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from backplane.yang.data.tree import Node
from backplane.yang.path import Step
from master.datastore.candidate import Candidate
from tests.harness.small_model import refusal, top

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  container top {
    leaf a { type string; }
    leaf b { type string; }
    list port { key name; leaf name { type string; } leaf note { type string; } }
    leaf-list tag { type string; ordered-by user; }
    choice side { leaf left { type string; } leaf right { type string; } }
    container pair { presence "on"; leaf needed { type string; mandatory true; } }
  }
}"""
START = "<a>0</a><b>0</b><port><name>p</name><note>0</note></port><tag>x</tag><tag>y</tag>"
NOTE = "<port><name>p</name><note>1</note></port>"
DELETE = '<port nc:operation="delete"><name>p</name></port>'
FIRST = '<tag y:insert="first">y</tag>'


def values(client, source, path="/top"):
    return list(client.get_config(path, source).itertext())


@pytest.fixture
def client(session):
    session.rpc("<discard-changes/>")
    session.edit(top(START), options="<default-operation>replace</default-operation>")
    return session


def test_a_commit_keeps_what_running_gained_meanwhile(client):
    client.edit(top("<a>1</a>"), "candidate")
    client.edit(top("<b>2</b>"))
    assert values(client, "running", "/top/a") == ["0"]
    assert values(client, "candidate", "/top/b") == ["2"]
    client.rpc("<commit/>")
    assert sorted(values(client, "running", "/top/a | /top/b")) == ["1", "2"]


@pytest.mark.parametrize(
    ("candidate", "running", "named"),
    [
        ("<a>1</a>", "<a>2</a>", "/a"),
        (NOTE, DELETE, "/note"),
        (DELETE, NOTE, "/port"),
        (FIRST, "<tag>z</tag>", "/tag"),
        (FIRST, '<tag nc:operation="delete">x</tag>', "/tag"),
    ],
)
def test_a_conflict_with_running_refuses_the_commit_and_names_the_path(client, candidate, running, named):
    client.edit(top(candidate), "candidate")
    client.edit(top(running))
    before = values(client, "running")
    error = refusal(client.rpc, "<commit/>")
    assert error.app_tag == "candidate-conflict" and named in error.message and error.path
    assert values(client, "running") == before
    client.rpc("<discard-changes/>")
    assert values(client, "candidate") == before
    client.rpc("<commit/>")


@pytest.mark.parametrize("change", ["<a>1</a>", DELETE, "<port><name>q</name></port>", FIRST])
def test_the_same_change_in_both_is_no_conflict(client, change):
    client.edit(top(change), "candidate")
    client.edit(top(change))
    before = values(client, "running")
    client.rpc("<commit/>")
    assert values(client, "running") == before


def test_a_commit_never_leaves_two_cases_of_a_choice(client):
    client.edit(top("<left>l</left>"), "candidate")
    client.edit(top("<right>r</right>"))
    refusal(client.rpc, "<commit/>")
    assert values(client, "running", "/top/left | /top/right") == ["r"]


def test_an_invalid_candidate_is_kept_to_be_put_right(client):
    client.edit(top("<pair/>"), "candidate")
    for operation in ("<validate><source><candidate/></source></validate>", "<commit/>"):
        assert "needed" in refusal(client.rpc, operation).path
    client.edit(top("<pair><needed>n</needed></pair>"), "candidate")
    client.rpc("<commit/>")
    assert values(client, "running", "/top/pair") == ["n"]


def test_a_refused_or_tested_edit_leaves_the_candidate(client):
    refusal(client.edit, top("<a>1</a><nothing/>"), "candidate")
    client.edit(top("<a>2</a>"), "candidate", "<test-option>test-only</test-option>")
    assert values(client, "candidate", "/top/a") == ["0"]


def test_what_running_gained_during_a_commit_does_not_become_a_change_of_the_candidate():
    leaves = {name: SimpleNamespace(has_entries=False, implicit=False, step=Step(name)) for name in "ab"}
    store = SimpleNamespace(schema=SimpleNamespace(root=SimpleNamespace(children=leaves)), tree=Node({}))
    candidate = Candidate(store)
    asyncio.run(candidate.edit(AsyncMock(return_value=Node({"a": "1"}))))
    _, committed = candidate.to_commit()
    store.tree = Node({"b": "1"})
    assert candidate.tree.members == {"a": "1", "b": "1"}
    store.tree = Node({"a": "1", "b": "1"})
    committed()
    store.tree = Node({"a": "1", "b": "2"})
    assert not candidate.modified
