"""Subscribe, from grpcio to a master with two cards. Their octets grow with every read."""

from itertools import pairwise

import grpc
import pytest
from gnmi_pb import gnmi_pb2 as pb

from tests.harness import REPOSITORY
from tests.harness.gnmi import LINES, SECOND, Gnmi, Subscriber, failure, path, text_of, values
from tests.harness.shelves import mount_chassis

ONE, TWO, OTHER = (f"lines/line[name={name}]" for name in ("a1/1", "a1/2", "b1/1"))
OCTETS, ERRORS, STATUS = "state/counters/in-octets", "state/counters/in-errors", "state/oper-status"
ON_CHANGE = {"mode": "ON_CHANGE"}
SAMPLE = {"mode": "SAMPLE", "sample_interval": SECOND // 10}
B_IS_THERE = "meta/card[name=b]/available"


def deleted(*notifications):
    return [text_of(one) for notification in notifications for one in notification.delete]


def test_once_gives_single_leaves_then_syncs_and_closes(gnmi):
    gnmi.set({f"{ONE}/config/tags": [2, 1]})
    with gnmi.subscribe(f"{ONE}/config", "lines/line[name=a9]", mode="ONCE", allow_aggregation=True) as once:
        assert values(*once.until_sync()) == {
            f"{ONE}/config/name": "a1/1",
            f"{ONE}/config/enabled": True,
            f"{ONE}/config/tags": [2, 1],
        }
        assert list(once.call) == [] and once.call.code() is grpc.StatusCode.OK


@pytest.mark.parametrize(
    ("encoding", "field", "kind"),
    [("JSON", "json_val", int), ("JSON_IETF", "json_ietf_val", str), ("PROTO", "uint_val", int)],
)
def test_a_sample_is_in_the_requests_encoding_and_spelling(gnmi, encoding, field, kind):
    tail, prefix = f"line[name=a1/1]/example-lines:{OCTETS}", path("lines", origin="openconfig", target="box")
    with gnmi.subscribe((tail, SAMPLE), encoding=encoding, prefix=prefix) as stream:
        (first,) = stream.until_sync()
    assert first.prefix == path("", origin="openconfig", target="box")
    assert first.update[0].val.WhichOneof("value") == field
    octets = values(first)[f"lines/{tail}"]
    assert type(octets) is kind and int(octets) >= 2**60


def test_each_poll_reads_afresh_and_ends_with_a_sync(gnmi):
    with gnmi.subscribe("lines/line/config/mtu", mode="POLL") as polled:
        assert polled.until_sync() == []
        gnmi.set({f"{ONE}/config/mtu": 5})
        assert values(*polled.poll()) == values(*polled.poll()) == {f"{ONE}/config/mtu": 5}
        polled.send(None)
        assert list(polled.call) == []


@pytest.mark.parametrize("mode", ["ONCE", "POLL", "STREAM"])
def test_updates_only_skips_the_first_values_but_not_the_sync(gnmi, mode):
    with gnmi.subscribe((f"{ONE}/config", ON_CHANGE), mode=mode, updates_only=True) as stream:
        assert stream.until_sync() == []
        gnmi.set({f"{ONE}/config/mtu": 5})
        if mode == "STREAM":
            assert values(stream.next()) == {f"{ONE}/config/mtu": 5}
        elif mode == "POLL":
            assert len(values(*stream.poll())) == 3


def test_updates_only_does_not_suppress_unchanged_samples(gnmi):
    with gnmi.subscribe((f"{ONE}/{STATUS}", SAMPLE), updates_only=True) as stream:
        assert stream.until_sync() == []
        assert values(stream.next()) == values(stream.next()) == {f"{ONE}/{STATUS}": "UP"}


def test_the_sync_comes_once_after_the_first_values_of_all_paths(gnmi):
    slow = {"mode": "SAMPLE", "sample_interval": 3600 * SECOND}
    wanted = [(f"{ONE}/{OCTETS}", SAMPLE), (f"{TWO}/{ERRORS}", slow), (f"{OTHER}/{STATUS}", ON_CHANGE)]
    with gnmi.subscribe(*wanted) as stream:
        assert list(values(*stream.until_sync())) == [where for where, _ in wanted]
        assert list(values(*(stream.next() for _ in range(3)))) == [f"{ONE}/{OCTETS}"]


def test_an_interval_of_zero_samples_every_card_at_the_shortest_period(gnmi):
    with gnmi.subscribe(
        ("lines/line[name=*]/state/counters", {"mode": "SAMPLE"}), encoding="PROTO"
    ) as stream:
        stream.send(None)  # a half-closed call goes on
        samples = [*stream.until_sync(), *(stream.next() for _ in range(8))]
    assert {len(one.update) for one in samples} == {6}
    assert all(values(a)[f"{OTHER}/{OCTETS}"] < values(b)[f"{OTHER}/{OCTETS}"] for a, b in pairwise(samples))
    assert 0.05 < (samples[-1].timestamp - samples[0].timestamp) / SECOND / 8 < 1


def test_suppress_redundant_leaves_out_unchanged_leaves_until_the_heartbeat(gnmi):
    quiet = SAMPLE | {"suppress_redundant": True}
    with gnmi.subscribe((f"{ONE}/state", quiet)) as stream:
        assert len(values(*stream.until_sync())) == 3
        assert list(values(*(stream.next() for _ in range(3)))) == [f"{ONE}/{OCTETS}"]
    with gnmi.subscribe((f"{ONE}/state", quiet | {"heartbeat_interval": SECOND // 2})) as stream:
        stream.until_sync()
        assert len(stream.until(lambda one: f"{ONE}/{STATUS}" in values(one))[-1].update) == 3


def test_a_heartbeat_resends_unchanged_values_on_change_too(gnmi):
    with gnmi.subscribe((f"{ONE}/config/mtu", ON_CHANGE | {"heartbeat_interval": SECOND // 10})) as stream:
        assert stream.until_sync() == []
        gnmi.set({f"{ONE}/config/mtu": 5})
        beats = [stream.next() for _ in range(3)]
    assert [values(one) for one in beats] == [{f"{ONE}/config/mtu": 5}] * 3
    assert beats[0].timestamp < beats[1].timestamp < beats[2].timestamp


def test_on_change_follows_what_is_made_changed_defaulted_and_deleted(gnmi):
    new = "lines/line[name=b9]"
    with gnmi.subscribe((f"{new}/config", ON_CHANGE)) as stream:
        assert stream.until_sync() == []
        gnmi.set({f"{ONE}/config/mtu": 1})
        gnmi.set({f"{new}/config": {"name": "b9", "enabled": False, "tags": [1]}})
        made = {"name": "b9", "enabled": False, "tags": [1]}
        assert values(stream.next()) == {f"{new}/config/{name}": value for name, value in made.items()}
        gnmi.set({f"{new}/config/tags": [2]})
        assert values(stream.next()) == {f"{new}/config/tags": [1, 2]}
        gnmi.set(replace={f"{new}/config/tags": [2, 1]})
        assert values(stream.next()) == {f"{new}/config/tags": [2, 1]}
        gnmi.set(delete=[f"{new}/config/enabled", f"{new}/config/tags"])
        change = stream.next()
        assert (values(change), deleted(change)) == ({f"{new}/config/enabled": True}, [f"{new}/config/tags"])
        gnmi.set(delete=[new])
        assert deleted(stream.next()) == [f"{new}/config"]


def test_on_change_follows_the_state_of_a_module_that_publishes_nothing(gnmi):
    with gnmi.subscribe((f"lines/line/{STATUS}", ON_CHANGE)) as stream:
        assert list(values(*stream.until_sync()).values()) == ["UP"] * 3
        gnmi.set({f"{OTHER}/config/enabled": False})
        assert values(stream.next()) == {f"{OTHER}/{STATUS}": "DOWN"}


@pytest.mark.parametrize("more", [{}, {"suppress_redundant": True}])
def test_a_sample_deletes_what_has_gone(gnmi, more):
    with gnmi.subscribe(("lines", SAMPLE | more)) as stream:
        stream.until_sync()
        gnmi.set(delete=[TWO])
        assert deleted(stream.until(lambda one: TWO in deleted(one))[-1]) == [TWO]
        assert deleted(stream.next()) == []


def test_target_defined_samples_counters_and_sends_the_rest_on_change(gnmi):
    with gnmi.subscribe(f"{ONE}/state") as stream:  # as gnmic asks by default
        assert sorted(values(*stream.until_sync())) == [f"{ONE}/{leaf}" for leaf in (ERRORS, OCTETS, STATUS)]
    with gnmi.subscribe((f"{ONE}/state", {"sample_interval": SECOND // 10})) as stream:
        stream.until_sync()
        assert sorted(values(stream.next(), stream.next())) == [f"{ONE}/{ERRORS}", f"{ONE}/{OCTETS}"]
        gnmi.set({f"{ONE}/config/enabled": False})
        assert values(stream.until(lambda one: f"{ONE}/{STATUS}" in values(one))[-1]) == {
            f"{ONE}/{STATUS}": "DOWN"
        }


def test_subscribers_to_the_same_data_get_the_same_samples_in_their_own_spelling(cards, gnmi):
    wanted = (f"lines/line/{OCTETS}", SAMPLE)
    with (
        Gnmi(cards.endpoints, compression=grpc.Compression.Gzip) as zipping,
        gnmi.subscribe(wanted) as first,
        gnmi.subscribe(wanted) as twin,
        gnmi.subscribe(wanted, prefix=path("", target="t")) as named,
        zipping.subscribe(wanted) as zipped,
    ):
        streams = first, twin, named, zipped
        latest = max(stream.until_sync()[0].timestamp for stream in streams)
        same = [stream.until(lambda one: one.timestamp > latest)[-1] for stream in streams]
    assert [(one.timestamp, values(one)) for one in same] == [(same[0].timestamp, values(same[0]))] * 4
    assert [one.prefix.target for one in same] == ["", "", "t", ""]


def test_a_large_sample_is_split_below_what_collectors_take(gnmi):
    for n in range(2):
        gnmi.set({f"{ONE}/lane[medium=FIBRE][index={n * 25 + m}]/label": "x" * 100_000 for m in range(25)})
    with gnmi.subscribe("lines/line/lane/label", mode="ONCE") as once:
        notifications = once.until_sync()
    assert len(values(*notifications)) == 50 and len({one.timestamp for one in notifications}) == 1
    assert max(one.ByteSize() for one in notifications) < 2 << 20


def test_a_receiver_that_stops_reading_delays_no_commit_and_no_other(cards, gnmi):
    gnmi.set({f"{TWO}/config/description": "x" * 1_000_000})
    with (
        Gnmi(cards.endpoints, options=[("grpc.http2.bdp_probe", 0)]) as client,
        client.subscribe(("lines/line/config", SAMPLE)),
        gnmi.subscribe(("lines/line/config", SAMPLE)) as other,
    ):
        other.until_sync()
        for mtu in range(20, 32):
            gnmi.set({f"{ONE}/config/mtu": mtu})
            other.until(lambda one, mtu=mtu: values(one).get(f"{ONE}/config/mtu") == mtu)
        assert gnmi.get(f"{ONE}/config/mtu") == {f"{ONE}/config/mtu": 31}


@pytest.mark.parametrize(
    ("wanted", "fields", "code", "says"),
    [
        ([], {}, "INVALID_ARGUMENT", "at least one path"),
        ([("lines", {"mode": "SAMPLE", "sample_interval": 10})], {}, "INVALID_ARGUMENT", "0.1 s or more"),
        ([("lines", ON_CHANGE | {"heartbeat_interval": 1})], {}, "INVALID_ARGUMENT", "heartbeat_interval"),
        ([("lines", {"mode": 7})], {}, "INVALID_ARGUMENT", "mode"),
        (["lines"], {"mode": 7}, "INVALID_ARGUMENT", "mode"),
        (["lines"], {"encoding": "BYTES"}, "UNIMPLEMENTED", "encoding"),
        (["lines", "wires"], {}, "UNIMPLEMENTED", "wires"),
        (["lines/line[id=1]"], {"mode": "ONCE"}, "INVALID_ARGUMENT", "not a key"),
        (
            [("nacm", SAMPLE | {"sample_interval": n * SECOND}) for n in range(1, 200)],
            {},
            "RESOURCE_EXHAUSTED",
            "128 subscriptions",
        ),
    ],
)
def test_a_bad_subscription_has_its_status(admin, wanted, fields, code, says):
    found, text = failure(admin.subscribe(*wanted, **fields).until_sync)
    assert found == code and says in text


def test_requests_out_of_order_end_only_their_own_call(gnmi):
    poll, again = pb.SubscribeRequest(poll=pb.Poll()), pb.SubscribeRequest(subscribe=pb.SubscriptionList())
    with gnmi.subscribe((f"{ONE}/config/mtu", ON_CHANGE)) as bystander:
        bystander.until_sync()
        assert failure(Subscriber(gnmi, poll).until_sync)[0] == "INVALID_ARGUMENT"
        for mode, request in (("STREAM", poll), ("STREAM", again), ("POLL", again)):
            stream = gnmi.subscribe(f"{ONE}/config", mode=mode)
            stream.until_sync()
            stream.send(request)
            assert failure(stream.next)[0] == "INVALID_ARGUMENT"
        gnmi.set({f"{ONE}/config/mtu": 5})
        assert values(bystander.next()) == {f"{ONE}/config/mtu": 5}


def test_a_stream_follows_the_access_rules_and_ends_with_its_account(cards, gnmi):
    assert cards.run("user", "add", "guest", "--password", input="sesame\n").returncode == 0
    rule = {"name": "mtu", "path": "/example-lines:lines/line/config/mtu", "action": "deny"}
    rules = gnmi.get("nacm", type="CONFIG")["nacm"]["ietf-netconf-acm:rule-list"]
    gnmi.set({f"{ONE}/config/mtu": 5})
    wanted = f"{ONE}/config/mtu", f"{ONE}/config/description"
    with Gnmi(cards.endpoints, "guest", "sesame") as guest:
        stream = guest.subscribe(*((where, ON_CHANGE) for where in wanted))
        assert values(*stream.until_sync()) == {wanted[0]: 5}
        gnmi.set(replace={"nacm/rule-list": [{"name": "hide", "group": ["*"], "rule": [rule]}, *rules]})
        assert deleted(stream.next()) == [wanted[0]]
        assert failure(guest.get, "lines/line/config/mtu")[0] == "NOT_FOUND"
        gnmi.set({wanted[0]: 6, wanted[1]: "seen"})
        assert values(stream.next()) == {wanted[1]: "seen"}
        gnmi.set(delete=["nacm/rule-list[name=hide]"])
        assert values(stream.next()) == {wanted[0]: 6}
        assert cards.run("user", "remove", "guest").returncode == 0
        assert "removed" in failure(stream.until, lambda _: False)[1]


def test_a_card_that_goes_is_reported_and_its_data_is_neither_deleted_nor_repeated(cards, gnmi):
    beating = ON_CHANGE | {"heartbeat_interval": SECOND // 10}
    ways = ON_CHANGE, beating, SAMPLE, SAMPLE | {"suppress_redundant": True}
    streams = [gnmi.subscribe((f"lines/line/{STATUS}", way)) for way in ways]
    for stream in streams:
        stream.until_sync()
    cards.kill("b")
    seen = [stream.until(lambda one: values(one) == {B_IS_THERE: False}) for stream in streams]
    meanwhile = [stream.next() for stream in streams[1:3] for _ in range(2)]
    cards.card("b", "--load", LINES)
    seen += [stream.until(lambda one: values(one) == {B_IS_THERE: True}) for stream in streams]
    assert list(values(*meanwhile)) == [f"{ONE}/{STATUS}", f"{TWO}/{STATUS}"]
    assert deleted(*meanwhile, *(one for some in seen for one in some)) == []
    gnmi.set({f"{OTHER}/config/enabled": False})
    for stream in streams:
        with stream:
            assert deleted(*stream.until(lambda one: values(one).get(f"{OTHER}/{STATUS}") == "DOWN")) == []


def test_a_sample_of_absent_cards_alone_names_them_all_and_deletes_nothing(cards, gnmi):
    gone = {f"meta/card[name={name}]/available": False for name in "ab"}
    with gnmi.subscribe(*((f"{line}/{STATUS}", SAMPLE) for line in (ONE, OTHER))) as stream:
        stream.until_sync()
        try:
            cards.kill("b")
            seen = stream.until(lambda one: values(one) == {B_IS_THERE: False})
            cards.kill("a")
            seen += stream.until(lambda one: any(name.startswith("meta") for name in values(one)))
            assert {name: value for name, value in values(*seen).items() if name in gone} == gone
        finally:
            for name in "ab":
                cards.card(name, "--load", LINES)
        seen += stream.until(lambda one: True in values(one).values())  # the first card is back
    assert deleted(*seen) == []


def test_a_wildcard_takes_in_a_model_that_comes_later(cards, gnmi):
    with gnmi.subscribe(("*/*/name", ON_CHANGE), ("*/*/*/name", ON_CHANGE), ("*/*/id", ON_CHANGE)) as stream:
        stream.until_sync()
        cards.card("tray", "--load", REPOSITORY / "examples/fans.py")
        news = stream.until(lambda one: "fans/fan[id=2]/id" in values(one))
    assert f"{ONE}/name" not in values(*news)


def test_a_shelf_is_sampled_and_a_stopping_master_says_so(cards, gnmi, chassis):
    master = chassis.master("--gnmi")
    mount_chassis(chassis, "s1", cards)
    octets = f"shelves/shelf[name=s1]/root/{ONE}/{OCTETS}"
    with Gnmi(chassis.endpoints) as outer:
        assert failure(outer.subscribe((octets, ON_CHANGE)).until_sync)[0] == "UNIMPLEMENTED"
        stream = outer.subscribe((octets, {"sample_interval": SECOND // 5}))
        stream.until_sync()
        first = values(stream.until(lambda one: octets in values(one))[-1])[octets]
        assert values(stream.until(lambda one: octets in values(one))[-1])[octets] > first
        chassis.kill("s1")
        gone = stream.until(lambda one: values(one) == {"meta/card[name=s1]/available": False})
        master.terminate()
        assert deleted(*gone) == [] and failure(stream.until, deleted) == (
            "UNAVAILABLE",
            "the master is stopping",
        )
