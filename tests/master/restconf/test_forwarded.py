"""Reads and edits by path that reach a shelf or a plain sub-agent, which speak only XML."""

import pytest
from lxml import etree

from tests.harness import Chassis
from tests.harness.restconf import XML
from tests.harness.shelves import mount_chassis
from tests.master.played import answer, content

ROOT = "cardcage-shelves:shelves/shelf=s/root"
OWN = """module own { namespace "urn:own"; prefix o;
  container own { leaf a { type int8; } leaf b { type int8; } } }"""


@pytest.fixture(scope="module")
def outer(served, tmp_path_factory):
    with Chassis(tmp_path_factory.mktemp("outer")) as chassis:
        (chassis.root / "own.yang").write_text(OWN)
        chassis.master("--restconf", "--module", "own.yang")
        mount_chassis(chassis, "s", served)
        yield chassis


@pytest.fixture
def above(outer, rest):
    """A client of the master that has the other one as a shelf."""
    return outer.restconf()


def test_each_method_reaches_the_shelf(above, rest):
    row = f"{ROOT}/m:site/row=1"
    assert above.ask("PATCH", row, {"m:row": [{"id": 1}]}).status == 404
    assert above.ask("PUT", row, {"m:row": [{"text": "a", "id": 1}]}).status == 201
    assert above.ask("PUT", row, '<row xmlns="urn:m"><id>1</id></row>').status == 204
    assert above.ask("PATCH", f"{ROOT}/m:site", {"m:site": {"paint": "red", "tag": ["b"]}}).status == 204
    created = above.ask("POST", f"{ROOT}/m:site?insert=before&point=/{ROOT}/m:site/tag=b", {"m:tag": ["a"]})
    assert created.headers["Location"].endswith(f"{ROOT}/m:site/tag=a")
    expected = {"m:site": {"paint": "m:red", "tag": ["a", "b"], "row": [{"id": 1}]}}
    assert rest.get("m:site") == above.get(f"{ROOT}/m:site") == expected
    whole = above.get("?content=config")["ietf-restconf:data"]["cardcage-shelves:shelves"]
    assert whole["shelf"][0]["root"]["m:site"] == expected["m:site"]
    assert above.ask("GET", row, Accept=XML).xml.findtext("{urn:m}id") == "1"
    assert above.ask("DELETE", row).status == 204
    assert above.ask("GET", row).status == 404


def test_a_json_document_and_a_yang_patch_span_the_master_and_the_shelf(above, rest):
    shelves = {"shelf": [{"name": "s", "root": {"m:site": {"motto": "m"}}}]}
    data = {"own:own": {"a": 1}, "cardcage-shelves:shelves": shelves}
    assert above.ask("PATCH", "", {"ietf-restconf:data": data}).status == 204
    edits = ("merge", "/own:own/a", {"own:a": 2}), ("remove", f"/{ROOT}/m:site/row=9/text")
    refused = above.patch("", *edits, ("merge", f"/{ROOT}/m:top/port=a%2F1/mtu", {"m:mtu": 9999}))
    assert refused.status == 400 and b"too large" in refused.body
    assert above.get("own:own/a") == {"own:a": 1}
    assert above.patch("", *edits, ("create", f"/{ROOT}/m:site/tag=t", {"m:tag": ["t"]})).status == 200
    assert (above.get("own:own/a"), rest.get("m:site")) == (
        {"own:a": 2},
        {"m:site": {"motto": "m", "tag": ["t"]}},
    )


def test_what_a_shelf_cannot_do_is_refused_by_name(above, rest):
    motto = f"{ROOT}/m:site/motto", {"m:motto": "m"}
    etag = above.ask("HEAD", "?depth=1").headers["ETag"]
    assert "of s has no version" in above.ask("PUT", *motto, If_Match=etag).error["error-message"]
    twice = above.patch("", ("create", f"/{motto[0]}", motto[1]), ("delete", f"/{motto[0]}"))
    assert twice.status == 501 and b"one operation for a node" in twice.body
    assert rest.ask("GET", "m:site").status == 404


def test_a_shelfs_operations_and_models_are_reached(above):
    assert above.ask("POST", f"{ROOT}/m:top/port=b%2F1/reset").json == {"m:output": {"report": "b/1 3"}}
    probed = above.ask("POST", f"{ROOT}/m:probe?cardcage-card=a", {"m:input": {"times": 1}})
    assert probed.json == {"m:output": {"by": ["a"]}}
    assert above.ask("GET", "/restconf/yang/m.yang").body.startswith(b"module m ")


def test_a_plain_sub_agent_is_given_its_part_as_xml(above, outer):
    agent = outer.sub_agent()
    agent.rpc('<register-data><filter type="xpath">/own/b</filter></register-data>')

    def serve(body):
        request = agent.next_unasked()
        answer(agent, request, body)
        return etree.QName(request[0]).localname, content(request.iterfind("*/{*}config/*"))

    above.send("PUT", "own:own/b", {"own:b": 5})
    assert serve("<data/>")[0] == "get-config"
    assert serve("<ok/>") == ("edit-config", '<own><b operation="replace">5</b></own>')
    assert above.answer().status == 201
    above.send("GET", "own:own/b")
    serve('<data><own xmlns="urn:own"><b>5</b></own></data>')
    assert above.answer().json == {"own:b": 5}
    agent.rpc("<deregister-data/>")
    assert above.ask("GET", "own:own/b").status == 404, "the master has stored the sub-agent's data"


def test_an_etag_does_not_vouch_for_data_that_the_master_does_not_store(above, outer):
    etag = above.ask("GET", "?content=config").headers["ETag"]
    assert above.ask("PUT", f"{ROOT}/m:site/motto", {"m:motto": "new"}).status == 201
    assert above.ask("GET", "?content=config", If_None_Match=etag).status == 200
    agent = outer.sub_agent()
    agent.rpc('<register-data><filter type="xpath">/own/b</filter></register-data>')
    above.send("GET", "own:own/b", If_None_Match=etag)
    answer(agent, agent.next_unasked(), '<data><own xmlns="urn:own"><b>5</b></own></data>')
    reply = above.answer()
    agent.rpc("<deregister-data/>")
    assert reply.status == 200 and "ETag" not in reply.headers


def test_an_absent_shelf_is_no_absent_resource(above, outer):
    outer.kill("s")
    outer.await_state("s", "absent")
    error = above.ask("GET", f"{ROOT}/m:top").error
    assert (error["error-tag"], error["error-info"]) == ("operation-failed", {"cardcage-chassis:card": "s"})
    assert above.ask("PUT", f"{ROOT}/m:site/motto", {"m:motto": "m"}).status == 500


def test_an_etag_outlasts_a_restart_and_an_absent_shelf_is_still_no_absent_resource(above, outer):
    before = above.ask("PUT", "own:own/a", {"own:a": 9}).headers
    outer.kill("master")
    outer.master("--restconf")
    after = outer.restconf().ask("HEAD", "own:own").headers
    assert (after["ETag"], after["Last-Modified"]) == (before["ETag"], before["Last-Modified"])
    assert "s has been away" in outer.restconf().ask("GET", f"{ROOT}/m:top").error["error-message"]
    (shelf,) = outer.restconf().get("cardcage-shelves:shelves/shelf")["cardcage-shelves:shelf"]
    assert shelf["root"] == {"@": {"cardcage-chassis:unavailable": "s"}}
