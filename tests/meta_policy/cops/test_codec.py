import gzip
import hashlib
import hmac
import shutil
import struct
import subprocess
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backplane.yang.path import Step
from meta_policy.condition_text import parse_condition
from meta_policy.condition_xml import condition_xml
from meta_policy.cops import ber
from meta_policy.cops.conversation import HANDLE, Conversation
from meta_policy.cops.installed import Installed
from meta_policy.cops.integrity import Integrity, Key
from meta_policy.cops.mapping import oid_of
from meta_policy.cops.objects import (
    Binding,
    Decision,
    Failure,
    Num,
    Par,
    Pol,
    Removal,
    announcement,
    decision_objects,
    item_objects,
    read_abilities,
    read_decision,
    read_failure,
    report_objects,
)
from meta_policy.cops.wire import (
    CNum,
    Code,
    CopsError,
    Message,
    Object,
    Op,
    address_object,
    decode,
    encode,
    pack,
    unpack,
)

OID, IN_BER = (1, 3, 6, 1), "06032b0601"
KEY = Key(7, b"sixteen bytes, or more")
CONDITION = condition_xml(parse_condition("x > 6"), lambda _: "1").encode()
ACTIONS = Decision((Removal(OID, True),), (Binding((*OID, 2), ber.NULL),))
RICH = Decision(
    (Removal(OID), Removal(OID, True)),
    (
        Binding(oid_of((Step("m:ports"), Step("m:port", ("é/1",), ("name",)))), ber.encode_text("up")),
        Par(1, ber.encode_value("5")),
        Par(2, oid=OID, ticks=20),
        Pol(1, 2, CONDITION, ACTIONS, (1, 2)),
    ),
)


def decision(content):
    return Message(Op.DECISION, 32768, (HANDLE, *decision_objects(content)))


@pytest.mark.parametrize(
    ("item", "layout"),
    [
        (Par(0x0102, oid=OID, ticks=500), f"0018 0701  0011 0801 0102 0001 000001f4 {IN_BER} 000000"),
        (Par(3, ber.encode_value("85")), "0010 0701  000b 0801 0003 0002 020155 00"),
        (Pol(5, 10), "000c 0701  0008 0b01 0005 000a"),
        (Pol(5, 10, b"<a/> "), "0018 0701  0008 0b01 0005 000a  0009 0902 3c612f3e20 000000"),
        (
            Pol(5, 10, actions=Decision(installs=(Binding(OID, ber.NULL),))),
            "0030 0701  0008 0b01 0005 000a  0024 0a01  0008 0601 0001 0000"
            f" 0018 0605  0009 0101 {IN_BER} 000000  0006 0301 0500 0000",
        ),
    ],
)
def test_meta_policy_objects_have_the_layout_of_the_drafts_figures(item, layout):
    assert pack(item_objects(item)) == bytes.fromhex(layout)


@pytest.mark.parametrize(("kind", "number"), [(Num.GMPER, "0c"), (Num.SMPER, "0d")])
def test_meta_policy_errors_travel_in_an_mpo(kind, number):
    layout = f"0008 0c01 0002 0000  0010 0902  000c 0701  0008 {number}01 0003 0009"
    assert pack(report_objects(Failure(kind, 3, 9))) == bytes.fromhex(layout)
    found = read_failure(unpack(bytes.fromhex(layout)))
    assert (found.kind, found.code, found.sub_code) == (kind, 3, 9)


def captured(file):
    data, at = gzip.decompress(file.read_bytes()), 24
    while at < len(data):
        (size,) = struct.unpack_from("<I", data, at + 8)
        packet, at = data[at + 30 : at + 16 + size], at + 16 + size
        segment = packet[4 * (packet[0] & 15) : int.from_bytes(packet[2:4])]
        if payload := segment[4 * (segment[12] >> 4) :]:
            yield payload


def test_real_messages_encode_back_to_the_same_bytes(peer_data):
    real = list(captured(peer_data / "cops/cops-pr.cap.gz"))
    messages = [decode(data) for data in real]
    assert len(real) == 10
    assert [encode(message) for message in messages] == real
    (decided,) = (message for message in messages if message.op is Op.DECISION)
    content = read_decision(decided.objects[1:-1])
    assert content.installs
    assert read_decision(decision_objects(content)) == content
    (request,) = (message for message in messages if message.op is Op.REQUEST)
    assert not read_abilities(request.objects).meta_policies


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_decodes_every_kind_of_message_without_complaint(tmp_path):
    talk = Conversation("lc1", 32768, False, ("127.0.0.1", 3288))
    theirs = [
        Message(Op.ACCEPT, 32768, (Object.of_pair(CNum.KA_TIMER, 0, 30),)),
        Message(Op.SYNCHRONISE, 32768),
        decision(RICH),
        decision(Decision()),
        Message(Op.KEEP_ALIVE, 0),
    ]
    for message in theirs:
        talk.receive(message)
    for failure in (None, Failure(Num.CPERR, 3, prid=OID), Failure(Num.SMPER, 8, 1), Failure(Num.GPERR, 11)):
        talk.report(failure)
    talk.leave()
    redirect = CopsError(Code.REDIRECT, "").object, address_object(CNum.REDIRECT, ("::1", 3288))
    messages = [*theirs, *talk.outbox, Message(Op.CLOSE, 32768, redirect)]
    lines = (f"000000 {Integrity([KEY], 1, KEY).seal(message).hex(' ')}\n" for message in messages)
    (tmp_path / "hex").write_text("".join(lines))
    subprocess.run(["text2pcap", "-q", "-T", "3288,40000", "hex", "pcap"], cwd=tmp_path, check=True)
    fields = ["-T", "fields", "-e", "cops.op_code", "-e", "_ws.expert.message", "-e", "cops.prid.instance_id"]
    shown = subprocess.check_output(["tshark", "-n", "-r", "pcap", *fields], cwd=tmp_path, text=True)
    rows = [line.split("\t") for line in shown.splitlines()]
    assert [row[:2] for row in rows] == [[str(message.op.value), ""] for message in messages]
    assert {message.op for message in messages} == set(Op)
    assert ber.dotted(RICH.installs[0].prid) in rows[2][2]


def negotiated(pep_initial):
    pep, pdp = Integrity([KEY], pep_initial, KEY), Integrity([KEY], 10)
    pdp.open(pep.seal(Message(Op.OPEN, 0)))
    pep.open(pdp.seal(Message(Op.ACCEPT, 0)))
    return pep, pdp


def test_each_end_counts_from_the_others_number_and_wraps():
    pep, pdp = negotiated(2**32 - 1)
    sent, answer = pep.seal(Message(Op.KEEP_ALIVE, 0)), pdp.seal(Message(Op.KEEP_ALIVE, 0))
    assert sent[:20] == bytes.fromhex("1009 0000 00000020  0018 1001 00000007 0000000b")
    assert sent[20:] == hmac.new(KEY.secret, sent[:20], hashlib.md5).digest()[:12]
    assert answer[16:20] == bytes(4)
    assert pdp.open(sent) == pep.open(answer) == Message(Op.KEEP_ALIVE, 0)
    with pytest.raises(CopsError, match="out of sequence"):
        pdp.open(sent)


def test_a_change_to_any_byte_of_a_sealed_message_is_noticed():
    pep, pdp = negotiated(1)
    sent = pep.seal(Message(Op.REQUEST, 1, (HANDLE,)))
    for at in range(len(sent)):
        with pytest.raises(CopsError):
            pdp.open(sent[:at] + bytes([sent[at] ^ 1]) + sent[at + 1 :])
    assert "sixteen" not in repr(KEY)


oids = st.lists(st.integers(0, 2**32 - 1), max_size=6).map(lambda arcs: (1, 3, *arcs))
ids = st.integers(0, 0xFFFF)
removals = st.lists(st.builds(Removal, oids, st.booleans()), max_size=3).map(tuple)
bindings = st.builds(Binding, oids, st.binary(max_size=9))
actions = st.builds(Decision, removals, st.lists(bindings, max_size=3).map(tuple))
items = st.one_of(
    bindings,
    st.builds(Par, ids, st.text(max_size=9).map(ber.encode_value)),
    st.builds(Par, ids, oid=oids, ticks=ids),
    st.builds(Pol, ids, ids, st.none() | st.binary(max_size=9), st.none() | actions),
)


@settings(max_examples=40)
@given(st.builds(Decision, removals, st.lists(items, max_size=4).map(tuple)))
def test_a_decision_is_read_as_it_was_written(content):
    assert read_decision(decode(encode(decision(content))).objects[1:]) == content


@settings(max_examples=40)
@given(st.text() | st.integers().map(str) | st.sampled_from(["true", "false", "-0", "01", "1.50"]))
def test_a_value_keeps_its_text(text):
    assert ber.decode_value(ber.encode_value(text)) == text


SAMPLES = [
    encode(decision(RICH)),
    encode(Message(Op.REQUEST, 1, (HANDLE, announcement()))),
    encode(Message(Op.REPORT, 1, (HANDLE, *report_objects(Failure(Num.CPERR, 3, prid=OID))))),
]


@settings(max_examples=300)
@given(st.sampled_from(SAMPLES), st.dictionaries(st.integers(0, 600), st.integers(0, 255), max_size=4))
def test_a_damaged_message_meets_only_the_protocols_errors_and_changes_nothing(sample, damage):
    data, installed = bytearray(sample), Installed({OID: ber.NULL})
    for at, value in damage.items():
        data[at % len(data)] = value
    for read in (read_abilities, read_failure, lambda objects: installed.after(read_decision(objects))):
        with suppress(CopsError, Failure):
            read(decode(bytes(data)).objects[1:])
    assert (installed.direct, installed.parameters, installed.policies) == ({OID: ber.NULL}, {}, {})


def test_a_large_decision_is_spread_over_several_objects():
    content = Decision(installs=tuple(Binding((*OID, n), bytes(30_000)) for n in range(5)))
    assert read_decision(decode(encode(decision(content))).objects[1:]) == content


def test_a_policy_within_a_policy_is_a_bad_action():
    inner = Pol(1, 0, CONDITION, ACTIONS)
    for _ in range(50):
        inner = Pol(1, 0, CONDITION, Decision(installs=(inner,)))
    with pytest.raises(Failure, match="SMPER 8, sub-code 1"):
        read_decision(decision_objects(Decision(installs=(inner,))))


@pytest.mark.parametrize(
    "value", [b"", b"\x24\x80" * 5000, b"\x04\x88" + b"\xff" * 8, b"\x02\x05\x01", b"\x04\x01\xff"]
)
def test_a_value_that_is_not_simple_ber_is_refused(value):
    with pytest.raises(CopsError):
        ber.decode_value(value)
