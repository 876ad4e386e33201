import pytest

from master.opflex.draft_00_forms import MAX_NESTING

MEMBERS = {
    "name",
    "properties",
    "children",
    "statistics",
    "from_relations",
    "to_relations",
    "faults",
    "health",
}


@pytest.fixture(scope="module")
def operator(shared_chassis):
    shared_chassis.master()
    return shared_chassis.connect()


@pytest.fixture
def old(shared_chassis, operator):
    made = []

    def connect(name):
        made.append(shared_chassis.element(terminator=b"\n"))
        made[-1].call("send_identity", {"name": name, "domain": "cardcage", "my_role": ["policy_element"]})
        return made[-1]

    yield connect
    for element in made:
        element.close()


def entry(uri, parent="", more="", subject="Thing"):
    parent = parent and f"<parent-uri>{parent}</parent-uri>"
    return f"<object><uri>{uri}</uri><subject>{subject}</subject>{parent}{more}</object>"


def store(operator, *entries):
    operator.edit(f'<policy xmlns="urn:cardcage:yang:opflex">{"".join(entries)}</policy>')


def named(name, context=""):
    return {"subject": "Thing", "context": context, "policy_name": name, "on_behalf_of": "/x/", "data": ""}


def endpoint(context, *identifiers, **more):
    return {"subject": "Ep", "context": context, "identifier": list(identifiers), **more}


def test_errors_are_the_drafts_strings(shared_chassis, old):
    identity = {"name": "a", "domain": "other", "my_role": ["policy_element"]}
    assert shared_chassis.element().ask("send_identity", identity) == {
        "id": 1,
        "result": None,
        "error": "Domain mismatch",
    }
    element = old("a")
    assert element.ask("resolve_policy", named("none")) == {
        "id": 2,
        "result": None,
        "error": "unknown policy name",
    }
    assert element.ask("endpoint_request", endpoint("none", "x")) == {
        "id": 3,
        "result": {},
        "error": "No endpoints found.",
    }
    assert element.ask("policy_resolve")["error"] == "there is no method policy_resolve"
    assert element.call("echo", 1, "two") == [1, "two"]


def test_policy_is_nested_and_has_its_relations_both_ways(operator, old):
    target = "<subject>Thing</subject><uri>/red/net/</uri>"
    link = f"<property><name>to</name><reference>{target}</reference></property>"
    store(
        operator,
        entry("/red/web/"),
        entry("/red/web/r/", "/red/web/", link, "NetRSrc"),
        entry("/red/net/"),
        entry("/blue/web/"),
    )
    web, net = old("a").call("resolve_policy", named("web", "red"), named("/red/net/"))["policy"]
    assert set(web) == set(web["children"][0]) == set(web["to_relations"][0]) == MEMBERS
    assert web["to_relations"] == net["from_relations"]
    assert [p["data"] for p in web["to_relations"][0]["properties"]] == ["/red/web/", "/red/net/"]


def test_an_update_holds_the_new_child_alone_and_marks_a_deleted_root(operator, old):
    store(operator, entry("/u/p/"), entry("/u/p/a/", "/u/p/"))
    element = old("a")
    element.call("resolve_policy", named("/u/p/"))
    store(operator, entry("/u/p/b/", "/u/p/"))
    update = element.next_unasked()
    assert (update["method"], update["params"][0]["context"]) == ("update_policy", "/u/p/")
    assert [one["name"] for one in update["params"][0]["subtree"]] == ["/u/p/b/"]
    store(operator, '<object nc:operation="delete"><uri>/u/p/</uri></object>')
    assert [(o["name"], o["status"]) for o in element.next_unasked()["params"][0]["subtree"]] == [
        ("/u/p/", "deleted")
    ]


def test_an_object_too_deep_to_nest_still_comes_with_its_properties(operator, old):
    uris = ["/deep/" + "d/" * n for n in range(MAX_NESTING + 2)]
    value = "<property><name>n</name><integer>1</integer></property>"
    store(operator, *(entry(uri, parent, value) for uri, parent in zip(uris, ["", *uris], strict=False)))
    _, rest = old("a").call("resolve_policy", named("/deep/"))["policy"]
    assert (rest["name"], rest["properties"]) == (uris[-1], [{"name": "n", "data": 1}])


def test_endpoints_may_share_an_identifier_and_a_request_narrows_by_all(old):
    element = old("a")
    element.call(
        "endpoint_declaration", *(endpoint("share", "vlan1", mac, status="created") for mac in ("m1", "m2"))
    )

    def found(*identifiers):
        reply = old("b").call("endpoint_request", endpoint("share", *identifiers))
        return [one["identifier"][1] for one in reply["endpoint"]]

    assert (found("vlan1"), found("vlan1", "m2")) == (["m1", "m2"], ["m2"])
    element.call("endpoint_declaration", endpoint("share", "m1", "vlan1", status="deleted"))
    assert found("vlan1") == ["m2"]


def test_the_last_declaration_of_a_request_wins_and_only_the_declarer_withdraws(old):
    owner, watcher = old("a"), old("b")
    gone, here = (
        endpoint("last", "m", status="deleted"),
        endpoint("last", "m", status="created", location="p1", prr=90),
    )
    owner.call("endpoint_declaration", gone, here)
    assert watcher.call("endpoint_request", endpoint("last", "m"))["endpoint"] == [
        here | {"policy_name": "", "data": []}
    ]
    assert "declared by a" in watcher.ask("endpoint_declaration", gone)["error"]
    owner.call("endpoint_declaration", gone)
    update = watcher.next_unasked()
    assert (update["method"], update["params"][0]["status"], update["params"][0]["ttl"]) == (
        "endpoint_update_policy",
        "deleted",
        90,
    )


def test_a_watcher_of_an_endpoints_child_hears_of_its_withdrawal(shared_chassis, old):
    owner, watcher = shared_chassis.element("new"), old("b")
    child = {
        "subject": "Ep",
        "uri": "/ep/ip/",
        "parent_uri": "/ep/",
        "properties": [{"name": "ip", "data": "i1"}],
    }
    owner.call("endpoint_declare", {"endpoint": [{"subject": "Host", "uri": "/ep/"}, child]})
    watcher.call("endpoint_request", endpoint("", "i1"))
    owner.call("endpoint_undeclare", {"subject": "Ep", "endpoint_uri": "/ep/ip/"})
    assert [(p["identifier"], p["status"]) for p in watcher.next_unasked()["params"]] == [(["i1"], "deleted")]


def test_a_trigger_reaches_the_other_elements_or_the_one_it_names(old):
    sender, one, other = old("t0"), old("t1"), old("t2")
    trigger = {"policy_type": "Thing", "context": "red", "policy_name": "web", "prr": 5}
    sender.call("trigger_policy", trigger | {"peer": "t1", "prr": 6})
    sender.call("trigger_policy", trigger)
    assert [one.next_unasked()["params"][0]["prr"] for _ in range(2)] == [6, 5]
    assert other.next_unasked()["params"] == [trigger]
    assert not sender.unasked


def test_reports_keep_each_elements_faults_apart_and_include_those_inside_the_object(operator, old):
    old("r1").call("report_state", {"subject": "Port", "object": "p", "fault": {"name": "down"}})
    old("r2").call("report_state", {"subject": "Port", "object": {"name": "p", "faults": [{"name": "down"}]}})
    assert (
        "needs a name"
        in old("r3").ask("report_state", {"subject": "Port", "event": [{"name": "e"}, {"name": ""}]})["error"]
    )
    kept = {
        o.findtext("{*}uri"): o.findtext("{*}kind")
        for o in operator.get("/opflex/observable").iter("{*}observable")
    }
    assert kept == {"/r1/p/down/": "fault", "/r2/p/down/": "fault"}
