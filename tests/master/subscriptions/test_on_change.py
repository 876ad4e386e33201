import random

import pytest

from tests.harness import NETCONF, Refusal
from tests.harness.effort import examples
from tests.master.subscriptions.subscriber import (
    METERS,
    MODULE,
    PUSH,
    SN,
    Subscriber,
    drive,
    manage,
    meter,
    meters,
    on_change,
    selection,
    synced,
)

NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
A1 = "/meters/meter=a%2F1"
LINK = "/meters/meter[name='a/1']/link"


def site(operator, name):
    operator.edit(meters(f"<site>{name}</site>"))


def readings(**by_meter):
    return {"meters": {"meter": [{"name": n.replace("_", "/"), "reading": r} for n, r in by_meter.items()]}}


@pytest.fixture
def hide(operator):
    """Denies the user `reader` a path."""

    def hide(path):
        rule = f'<rule><name>r</name><path xmlns:m="{METERS}">{path}</path><action>deny</action></rule>'
        first = 'xmlns:y="urn:ietf:params:xml:ns:yang:1" y:insert="first"'
        operator.edit(
            f'<nacm xmlns="{NACM}"><rule-list {first}><name>t</name><group>*</group>{rule}</rule-list></nacm>'
        )

    yield hide
    operator.edit(f'<nacm xmlns="{NACM}"><rule-list nc:operation="remove"><name>t</name></rule-list></nacm>')


def test_each_commit_is_a_patch_whose_targets_are_restconf_paths(operator, connect):
    subscriber = synced(connect())
    operator.edit(meters(meter("a/1", "<kind>fine</kind>")))
    operator.edit(meters(meter("a/1", "<kind>plain</kind>")))
    operator.edit(meters(meter("a/1", operation="delete")))
    assert subscriber.take() == [("create", f"{A1}/kind", "fine")]
    assert subscriber.last.findtext(".//{*}target") == "/example-meters:meters/meter=a%2F1/kind"
    assert subscriber.take() == [("replace", f"{A1}/kind", "plain")]
    assert subscriber.take() == [("delete", A1, None)]


def test_one_move_in_a_list_is_one_edit(operator, connect):
    operator.edit(meters("".join(f"<order>{n}</order>" for n in range(6))))
    subscriber = synced(connect())
    operator.edit(meters('<order y:insert="last">0</order>'))
    assert subscriber.take() == [("move", "/meters/order=0", "0")]
    operator.edit(meters('<order y:insert="before" y:value="3">new</order>'))
    assert subscriber.take() == [("insert", "/meters/order=new", "new")]
    subscriber.catch_up()


def random_step(operator, choose):
    name = choose(["a/1", "a/2", "b/1", "b/2"])
    at, number = f"/meters/meter[name='{name}']", choose(range(3))
    remove = 'nc:operation="remove"'
    edits = [
        meter(name, operation="remove"),
        meter(name, f"<kind>{choose(['fine', 'plain'])}</kind><secret>{number}</secret>"),
        meter(name, f"<kind {remove}/>"),
        meter(name, f"<tap><id>{number}</id><gain>{choose(range(3))}</gain></tap>"),
        meter(name, f"<tap {remove}><id>{number}</id></tap>"),
        f"<site>{number}</site>",
        f'<order y:insert="{choose(["first", "last"])}">{choose(range(5))}</order>',
        f"<order {remove}>{number}</order>",
    ]
    published = [
        (f"{at}/link", choose(["up", "down", None])),
        (at, choose([None, {"link": "up"}, {"link": "down", "reading": number}])),
        (f"{at}/peak", [{"value": choose(range(3))} for _ in range(number)]),
    ]
    if choose([True, False]):
        operator.edit(meters(choose(edits)))
    else:
        drive(operator, name[0], publish=[choose(published)])


FILTERS = [
    "/meters",
    "/meters/meter/tap",
    "/meters/meter[name='a/1']/link | /meters/order",
    "/meters/meter[kind='fine']/range",
    "/meters/meter[link='down']",
    "/meters/meter[../site='1']/tap[gain > 0]",
    "/meters/*/tap[last()]",
    meters("<meter><kind>fine</kind><tap/></meter>"),
    meters("<site>2</site><meter><link/><peak/></meter>"),
]


@pytest.mark.parametrize("datastore", ["running", "operational"])
def test_a_copy_that_follows_the_patches_equals_a_read_under_any_filter(operator, connect, hide, datastore):
    hide("/m:meters/m:meter[m:name='b/2'] | /m:meters/m:meter/m:secret")
    subscribers = [synced(connect(), datastore, wanted) for wanted in FILTERS]
    subscribers += [synced(connect("reader"), datastore, wanted) for wanted in FILTERS[:2]]
    choose = random.Random(datastore).choice
    for _ in range(examples(10, 25)):
        for _ in range(choose(range(1, 6))):
            random_step(operator, choose)
        for subscriber in subscribers:
            subscriber.catch_up()


def test_every_value_of_a_published_flap_arrives(operator, connect):
    drive(operator, "a", publish=[[LINK, "up"]])
    subscriber = synced(connect(), "operational", "/meters/meter/link")
    drive(operator, "a", publish=[[LINK, value] for value in ("down", "up", "down")])
    assert [subscriber.take() for _ in range(3)] == [
        [("replace", f"{A1}/link", v)] for v in ("down", "up", "down")
    ]


def test_a_module_with_only_a_handler_is_sampled_once_for_all_and_only_while_it_is_followed(
    operator, connect
):
    drive(operator, "a", state=readings(a_1=1, a_7=7))
    subscribers = [synced(connect(), "operational", "/meters/meter/reading") for _ in range(5)]
    before = drive(operator, "a", state=readings(a_1=2))
    for subscriber in subscribers:
        subscriber.catch_up()
        assert subscriber.copy == {f"{A1}/name": "a/1", f"{A1}/reading": "2"}
    assert drive(operator, "a") - before < 5 + 5, "more than a sample and each subscriber's own read"


def test_a_card_whose_handler_hangs_delays_no_change_of_another(operator, connect):
    drive(operator, "a", publish=[[LINK, "up"]])
    subscriber = synced(connect(), "operational")
    drive(operator, "b", delay=2)
    operator.edit(meters(meter("b/1", "<secret>new</secret>")))
    drive(operator, "a", publish=[[LINK, "down"]])
    drive(operator, "b", delay=0)
    assert subscriber.take() == [("replace", f"{A1}/link", "down")]
    assert subscriber.take() == [("create", "/meters/meter=b%2F1/secret", "new")]


def test_a_card_that_goes_away_is_named_and_its_data_stays(master, operator, connect):
    drive(operator, "b", publish=[["/meters/meter[name='b/1']/link", "up"]])
    subscriber = synced(connect(), "operational")
    before = dict(subscriber.copy)
    master.kill("b")
    assert subscriber.take() == []
    assert (subscriber.is_incomplete, subscriber.comment, subscriber.copy) == (True, "b is absent", before)
    latecomer = synced(connect(), "operational", "/meters/meter")
    assert latecomer.is_incomplete
    master.card("b", "--load", MODULE)
    for one in (subscriber, latecomer):
        one.until(lambda one=one: not one.is_incomplete)
        one.catch_up()
    assert "/meters/meter=b%2F1/link" not in subscriber.copy


def test_dampening_gives_the_latest_value_also_when_it_has_changed_back(operator, connect):
    site(operator, "hall")
    subscriber = synced(connect(), terms="<dampening-period>150</dampening-period>")
    site(operator, "lab")
    site(operator, "hall")
    operator.edit(meters(meter("a/2")))
    operator.edit(meters(meter("a/2", operation="delete")))
    assert subscriber.take() == [("replace", "/meters/site", "hall"), ("delete", "/meters/meter=a%2F2", None)]


def test_without_sync_and_with_excluded_changes_only_the_rest_is_sent(operator, connect):
    terms = "<sync-on-start>false</sync-on-start><excluded-change>replace</excluded-change>"
    subscriber = Subscriber(connect(), "running", "/meters", on_change(terms))
    site(operator, "hall")
    site(operator, "lab")
    operator.edit(meters(meter("b/1", operation="delete")))
    assert [subscriber.take()[0][0] for _ in range(2)] == ["create", "delete"]
    with pytest.raises(Refusal) as refused:
        manage(subscriber.wire, "resync", subscriber.id)
    assert refused.value.app_tag == "ietf-yang-push:on-change-sync-unsupported"


@pytest.mark.parametrize("datastore", ["running", "operational"])
def test_a_change_right_after_the_reply_is_not_lost_without_sync(operator, connect, datastore):
    subscriber = Subscriber(
        connect(), datastore, "/meters/site", on_change("<sync-on-start>false</sync-on-start>")
    )
    site(operator, "hall")
    assert subscriber.take() == [("create", "/meters/site", "hall")]


def test_updates_follow_the_access_rules(operator, connect, hide):
    operator.edit(meters(meter("a/1", "<secret>1</secret>")))
    subscriber = synced(connect("reader"))
    hide("/m:meters/m:meter/m:secret")
    assert subscriber.take() == [("delete", f"{A1}/secret", None)]
    operator.edit(meters(meter("a/1", "<secret>2</secret>")))
    site(operator, "hall")
    assert subscriber.take() == [("create", "/meters/site", "hall")]
    hide("/m:meters/m:site")
    assert sorted(subscriber.take()) == [("create", f"{A1}/secret", "2"), ("delete", "/meters/site", None)]


def test_a_new_filter_gives_the_difference_and_a_resync_starts_the_count_again(operator, connect):
    site(operator, "hall")
    subscriber = synced(connect(), wanted="/meters/site")
    manage(subscriber.wire, "modify", subscriber.id, selection("running", "/meters/meter[name='a/1']"))
    assert not subscriber.wire.unasked
    assert sorted(subscriber.take()) == [("create", A1, None), ("delete", "/meters/site", None)]
    manage(subscriber.wire, "resync", subscriber.id)
    assert subscriber.take() == "push-update"
    operator.edit(meters(meter("a/1", "<secret>1</secret>")))
    assert subscriber.take() == [("create", f"{A1}/secret", "1")]


def test_a_named_filter_is_followed_until_it_is_removed(operator, connect):
    def name_filter(content, operation="merge"):
        entry = f'<selection-filter xmlns="{PUSH}" nc:operation="{operation}">'
        operator.edit(
            f'<filters xmlns="{SN}">{entry}<filter-id>f</filter-id>{content}</selection-filter></filters>'
        )

    site(operator, "hall")
    name_filter(f"<datastore-subtree-filter>{meters('<order/>')}</datastore-subtree-filter>")
    reference = (
        '<selection-filter-ref xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-push">f</selection-filter-ref>'
    )
    subscriber = Subscriber(connect(), "running", "", reference + on_change())
    assert (subscriber.take(), subscriber.copy) == ("push-update", {})
    name_filter(f'<datastore-xpath-filter xmlns:x="{METERS}">/x:meters/x:site</datastore-xpath-filter>')
    assert [subscriber.take(), subscriber.take()] == [
        "subscription-modified",
        [("create", "/meters/site", "hall")],
    ]
    name_filter("", "delete")
    assert subscriber.take() == "subscription-terminated"
    assert subscriber.last.findtext("{*}reason").endswith(":filter-unavailable")


def test_a_receiver_that_stops_reading_is_suspended_and_then_misses_no_change(operator, connect):
    stalled, other = synced(connect()), synced(connect())
    for number in range(40):
        site(operator, f"{number}{'x' * (1 << 19)}")
        assert other.take()[0][2].startswith(f"{number}x")
    assert (
        operator.get(f"/subscriptions/subscription[id={stalled.id}]").findtext(".//{*}state") == "suspended"
    )
    stalled.until(lambda: stalled.last.findtext("{*}reason"))
    assert stalled.take() == "subscription-resumed"
    stalled.catch_up()


def test_the_masters_own_state_is_followed(operator, connect):
    subscriber = synced(connect(), "operational", "/netconf-state/datastores")
    operator.rpc("<lock><target><candidate/></target></lock>")
    assert {operation for operation, *_ in subscriber.take()} == {"create"}


def test_a_plain_sub_agents_data_is_refused_or_said_to_be_missing(master, operator, connect):
    agent, earlier = master.sub_agent(), synced(connect(), wanted="/fans")
    agent.rpc(f'<register-data xmlns="{NETCONF}"><filter><fans xmlns="urn:x"/></filter></register-data>')
    with pytest.raises(Refusal) as refused:
        synced(connect(), wanted="/fans")
    assert refused.value.app_tag == "ietf-yang-push:on-change-unsupported"
    assert synced(connect(), wanted="/fans | /meters").is_incomplete
    assert (earlier.take(), earlier.is_incomplete) == ([], True)
    agent.close()


def test_a_card_that_cannot_watch_its_state_is_polled(master, operator, connect):
    """As a card of release 0.1.0 is."""
    unable = "from backplane.netconf import managed\nwrite = managed.write\n"
    unable += (
        "managed.write = lambda step: write(step).replace('\"can_watch\":true', '\"can_watch\":false')\n"
    )
    (master.root / "old.py").write_text(
        unable + MODULE.read_text().replace("example-", f"{MODULE.parent}/example-")
    )
    master.card("c", "--load", "old.py")
    subscriber = synced(connect(), "operational", "/meters/meter/link")
    drive(operator, "c", publish=[["/meters/meter[name='c/1']/link", "up"]])
    assert subscriber.take() == [("create", "/meters/meter=c%2F1", None)]
