from urllib.parse import parse_qs

import pytest

from tests.harness import Refusal, wait_for

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  import ietf-inet-types { prefix x; } include part; revision 2020-01-01; feature fast;
  container top { leaf-list n { type uint16; } }
}"""
PART = "submodule part { yang-version 1.1; belongs-to m { prefix m; } }"


@pytest.fixture(scope="module")
def master(shared_chassis):
    (shared_chassis.root / "m.yang").write_text(MODEL)
    (shared_chassis.root / "part.yang").write_text(PART)
    shared_chassis.master("--module", "m.yang")
    return shared_chassis


@pytest.fixture(scope="module")
def client(master):
    return master.connect()


def texts(element, path):
    return [found.text for found in element.iterfind(".//{*}" + path.replace("/", "/{*}"))]


def statistic(client, name):
    return int(texts(client.get("/netconf-state/statistics"), name)[0])


def test_the_capabilities_are_those_of_the_hello(client):
    assert sorted(texts(client.get("/netconf-state/capabilities"), "capability")) == sorted(
        client.capabilities
    )


def test_a_session_is_listed_with_its_counters_and_its_lock(master, client):
    other = master.connect()
    other.rpc("<lock><target><running/></target></lock>")
    for bad in ("<nothing/>", "<open>"):
        with pytest.raises(Refusal):
            other.rpc(bad)
    entry = client.get(f"/netconf-state/sessions/session[session-id={other.session_id}]")
    names = ("username", "source-host", "in-rpcs", "in-bad-rpcs", "out-rpc-errors")
    assert [texts(entry, name)[0] for name in names] == ["admin", "127.0.0.1", "2", "1", "2"]
    assert texts(client.get("/netconf-state/datastores"), "locked-by-session") == [other.session_id]
    other.rpc("<unlock><target><running/></target></unlock>")
    assert not texts(client.get("/netconf-state/datastores"), "locks")


def test_only_a_session_that_breaks_off_counts_as_dropped(master, client):
    before = statistic(client, "dropped-sessions")
    master.connect().rpc("<close-session/>")
    client.rpc(f"<kill-session><session-id>{master.connect().session_id}</session-id></kill-session>")
    master.connect(greet=False).send("<goodbye/>")
    wait_for(lambda: statistic(client, "in-bad-hellos") == 1)
    assert statistic(client, "dropped-sessions") == before
    dropped = master.connect()
    dropped.get("")
    dropped.close()
    wait_for(lambda: statistic(client, "dropped-sessions") == before + 1)


def test_both_forms_of_the_library_agree_with_each_other_and_the_hello(client):
    old, new = client.get("/modules-state"), client.get("/yang-library")
    for conformance, member in (("implement", "module"), ("import", "import-only-module")):
        listed = client.get(f"/modules-state/module[conformance-type='{conformance}']")
        assert sorted(texts(listed, "module/name")) == sorted(texts(new, f"{member}/name"))
    assert "ietf-inet-types" in texts(new, "import-only-module/name")
    announced = parse_qs("&".join(c.partition("?")[2] for c in client.capabilities if ":yang-library:" in c))
    assert announced["module-set-id"] == texts(old, "module-set-id")
    assert announced["content-id"] == texts(new, "content-id")
    stores = {name.partition(":")[2] for name in texts(new, "datastore/name")}
    assert stores == {"running", "candidate", "intended", "operational"}


@pytest.mark.parametrize("holder", ["/modules-state", "/yang-library/module-set"])
def test_a_module_is_listed_with_its_revision_features_and_submodules(client, holder):
    entry = client.get(f"{holder}/module[name='m']")
    found = [texts(entry, name) for name in ("module/revision", "feature", "submodule/name")]
    assert found == [["2020-01-01"], ["fast"], ["part"]]


def test_a_runaway_filter_is_stopped_while_others_are_served(master, client):
    client.edit(f'<top xmlns="urn:m">{"".join(f"<n>{n}</n>" for n in range(300))}</top>')
    slow = master.connect()
    runaway = "//*[count(//*[count(//*[count(//*[. = current()]) = 0]) = 0]) = 0]"
    slow.ask(f'<get-config><source><running/></source><filter type="xpath" select="{runaway}"/></get-config>')
    counters = f"/netconf-state/sessions/session[session-id={slow.session_id}]"
    wait_for(lambda: texts(client.get(counters), "in-rpcs") == ["1"])
    client.edit('<top xmlns="urn:m"><n>300</n></top>')
    assert texts(client.get(counters), "out-rpc-errors") == ["0"]
    with pytest.raises(Refusal, match="resource-denied"):
        slow.reply()
    assert texts(slow.get_config("/top/n[.=300]"), "n") == ["300"]
