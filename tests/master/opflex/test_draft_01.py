import pytest

from tests.harness import NETCONF, Refusal, wait_for

IDENTITY = {"proto_version": "1.0", "name": "e", "domain": "cardcage", "my_role": ["policy_element"]}


@pytest.fixture(scope="module")
def master(shared_chassis):
    shared_chassis.master()
    return shared_chassis


@pytest.fixture(scope="module")
def operator(master):
    return master.connect()


def policy(objects="", attribute=""):
    return f'<policy xmlns="urn:cardcage:yang:opflex" xmlns:nc="{NETCONF}" {attribute}>{objects}</policy>'


def entry(uri, parent="", value="1"):
    parent = parent and f"<parent-uri>{parent}</parent-uri>"
    held = f"<property><name>v</name><string>{value}</string></property>"
    return f"<object><uri>{uri}</uri><subject>S</subject>{parent}{held}</object>"


def updates(element):
    """All that was sent before now, by URI."""
    element.call("echo")
    told = [message["params"][0] for message in element.unasked]
    element.unasked.clear()
    return [
        {part: [o if part == "delete" else o["uri"] for o in listed] for part, listed in u.items() if listed}
        for u in told
    ]


def declaration(uri, prr=60, **properties):
    listed = [{"name": name, "data": data} for name, data in properties.items()]
    return {"endpoint": [{"subject": "E", "uri": uri, "properties": listed, "children": []}], "prr": prr}


def test_identity_comes_first_with_the_right_version_and_domain(master):
    element = master.element()
    assert element.ask("echo")["error"]["code"] == "ESTATE"
    assert element.ask("send_identity", IDENTITY | {"proto_version": "2.0"})["error"]["code"] == "EPROTO"
    assert element.ask("send_identity", IDENTITY | {"domain": "other"})["error"]["code"] == "EDOMAIN"
    assert element.ask("policy_resolve")["error"]["code"] == "ESTATE"
    assert element.call("send_identity", IDENTITY)["domain"] == "cardcage"
    assert element.call("echo") == {}
    assert element.ask("dance")["error"]["code"] == "EUNSUPPORTED"
    assert element.ask("send_identity", IDENTITY | {"name": "other"})["error"]["code"] == "ESTATE"


def test_each_commit_is_one_update_for_those_who_asked(master, operator):
    element, other = master.element("asks"), master.element("other")
    by_uri = {"subject": "S", "policy_uri": "/t/g/"}
    by_name = {"subject": "S", "policy_ident": {"name": "g", "context": "/t/"}}
    assert element.call("policy_resolve", by_uri | {"prr": 60}, by_name | {"prr": 60}) == {"policy": []}
    operator.edit(policy(entry("/t/g/a/", "/t/g/") + entry("/t/g/") + entry("/u/g/")))
    assert updates(element) == [{"replace": ["/t/g/", "/t/g/a/"]}]
    element.call("policy_unresolve", by_uri)
    operator.edit(policy(entry("/t/g/b/", "/t/g/")))
    assert updates(element) == [{"replace": ["/t/g/b/"], "merge-children": ["/t/g/"]}]
    operator.edit(policy(entry("/t/g/a/", "/t/g/", "2")))
    assert updates(element) == [{"replace": ["/t/g/a/"]}]
    operator.edit(policy(attribute='nc:operation="delete"'))
    assert updates(element) == [{"delete": ["/t/g/", "/t/g/a/", "/t/g/b/"]}]
    element.call("policy_unresolve", by_name)
    operator.edit(policy(entry("/t/g/")))
    assert updates(element) == updates(other) == []


@pytest.mark.parametrize("parent", ["/loop/", "/elsewhere/"])
def test_policy_whose_parent_is_not_above_it_is_refused(operator, parent):
    with pytest.raises(Refusal):
        operator.edit(policy(entry("/loop/", parent)))


def test_an_endpoint_is_watched_moved_and_withdrawn_only_by_its_declarer(master, operator):
    one, two, watcher = map(master.element, ("one", "two", "watcher"))
    wanted = {"subject": "E", "endpoint_ident": {"context": "/ep/", "identifier": "10.0.0.1"}, "prr": 60}
    withdrawal = {"subject": "E", "endpoint_uri": "/ep/1/"}
    assert watcher.call("endpoint_resolve", wanted) == {"endpoint": []}
    declared = declaration("/ep/1/", ip=["10.0.0.1"], big=2**64 - 1, odd="\0", nothing=None)
    one.call("endpoint_declare", declared)
    one.call("endpoint_declare", declared)
    assert updates(watcher) == [{"replace": ["/ep/1/"]}]
    assert watcher.call("endpoint_resolve", wanted)["endpoint"] == declared["endpoint"]
    assert operator.get("/opflex/endpoint[uri='/ep/1/']").findtext(".//{*}declared-by") == "one"
    assert "declared by one" in two.ask("endpoint_undeclare", withdrawal)["error"]["message"]
    two.call("endpoint_declare", declaration("/ep/1/", ip="10.0.0.1"))
    assert "declared by two" in one.ask("endpoint_undeclare", withdrawal)["error"]["message"]
    two.call("endpoint_undeclare", withdrawal)
    assert updates(watcher) == [{"replace": ["/ep/1/"]}, {"delete": ["/ep/1/"]}]
    watcher.call("endpoint_unresolve", wanted)
    one.call("endpoint_declare", declared)
    assert updates(watcher) == []


def test_an_endpoint_that_is_not_declared_again_expires(master):
    element = master.element("brief")
    element.call("endpoint_resolve", {"subject": "E", "endpoint_uri": "/brief/", "prr": 60})
    element.call("endpoint_declare", declaration("/brief/", prr=1))
    assert updates(element) == [{"replace": ["/brief/"]}]
    assert wait_for(lambda: updates(element)) == [{"delete": ["/brief/"]}]


@pytest.mark.parametrize(
    "bad",
    [
        {"subject": "S"},
        {"subject": "S", "policy_uri": "/a/", "policy_ident": {"name": "a", "context": "/"}},
        {"subject": "S", "policy_uri": 5},
        {"subject": "S", "policy_uri": "/a/", "prr": -1},
        [],
    ],
)
def test_a_resolve_with_one_bad_item_takes_no_lease(master, operator, bad):
    element = master.element("careless")
    assert (
        element.ask("policy_resolve", {"subject": "S", "policy_uri": "/b/"}, bad)["error"]["code"] == "ERROR"
    )
    held = operator.get("/opflex/element[name='careless']").iterfind(".//{*}policy-leases")
    assert {leaf.text for leaf in held} == {"0"}


def test_a_declaration_with_one_bad_item_declares_nothing(master):
    element = master.element("half")
    bad = {"endpoint": [{"subject": "E", "uri": "/half/2/", "parent_uri": "/half/2/"}]}
    assert "/half/2/" in element.ask("endpoint_declare", declaration("/half/1/"), bad)["error"]["message"]
    assert element.call("endpoint_resolve", {"subject": "E", "endpoint_uri": "/half/1/"}) == {"endpoint": []}
