import shutil
import subprocess
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from lfb import sm
from lfb.failover import Failover
from lfb.forces import data, library, requests
from lfb.forces.ce import operation
from lfb.forces.messages import (
    ALL_CES,
    MAX_DEPTH,
    Ack,
    ForcesError,
    Kind,
    Message,
    Mode,
    Op,
    Operation,
    PathData,
    Select,
    Tag,
    Tlv,
    decode,
    encode,
    flags,
)
from lfb.forces.views import View, numbered

CE = 0x40000001
TABLES = sm.Tables("lc1", (sm.Load("fans"),), (sm.Controller("/m.sock"),), debug=(sm.Debug("card"),))
STATUS = {"fe-state": "oper-enable", "dynamic-lfb-loading": True, "loadable": []}
STATUS |= {"supported-parameter": [], "supported-attribute": ["role"]}
STATUS |= {"supported-lfb": [{"class-id": one, "name": "x", "version": "1.0"} for one in library.LFBS]}
VIEW = View(TABLES, numbered(TABLES, {}), STATUS, Failover(), {}, {})
WRITES = (
    operation(Op.SET, "SM.Debug.1", {"lmodule": "fans", "deblvl": 7}),
    operation(Op.SET, "SM.CEs.1", {"AddressFamily": 2, "CEIP": b"\x7f\0\0\2", "CEID": CE}),
    operation(Op.SET, "FEPO.CEHDI", 500),
    operation(Op.DEL, "SM.LFBLoad.0"),
)
CONFIG = Message(Kind.CONFIG, CE, 1, 5, flags(Ack.ALWAYS, Mode.ALL_OR_NONE), WRITES)


def few(random, make):
    return tuple(make() for _ in range(random.randrange(4)))


def any_value(random, kind):
    if isinstance(kind, data.Number):
        return int.from_bytes(random.randbytes(kind.size), signed=kind.signed)
    if isinstance(kind, data.Octets):
        size = random.randrange(7)
        return "".join(random.choices("a\0é€", k=size)) if kind.is_text else random.randbytes(size)
    if isinstance(kind, data.Array):
        return dict(few(random, lambda: (random.getrandbits(32), any_value(random, kind.row))))
    return {name: any_value(random, one) for name, one in kind.fields.values() if random.random() < 0.95}


def any_message(random):
    def word():
        return random.getrandbits(32)

    def part(depth):
        if depth and random.random() < 0.5:
            return PathData(few(random, word), few(random, lambda: part(depth - 1)), random.getrandbits(16))
        return Tlv(random.choice([Tag.FULL, Tag.SPARSE, 0x8001]), random.randbytes(random.randrange(9)))

    def operations():
        return few(random, lambda: Operation(random.choice(list(Op)), few(random, lambda: part(3))))

    body = few(random, lambda: Select(word(), word(), operations()))
    return Message(random.choice(list(Kind)), word(), word(), random.getrandbits(64), word(), body)


def test_real_messages_encode_back_to_the_same_bytes(peer_data):
    files = (peer_data / "forces").glob("*.messages.tsv")
    real = [bytes.fromhex(line.split()[-1]) for file in files for line in file.read_text().splitlines()]
    assert len(real) == 27
    assert [encode(decode(one)) for one in real] == real


def test_a_message_survives_encoding():
    for seed in range(300):
        message = any_message(Random(seed))
        assert decode(encode(message)) == message, seed


@pytest.mark.parametrize("kind", library.LFBS.values())
def test_a_value_survives_encoding(kind):
    for seed in range(200):
        value = any_value(Random(seed), kind)
        assert data.unpack(kind, data.pack(kind, value)) == value, seed


def test_a_damaged_config_gives_a_forces_error_or_tables_whose_rows_all_have_indices():
    outcomes = Counter()
    for seed in range(2000):
        random, damaged, view = Random(seed), bytearray(encode(CONFIG)), VIEW
        for _ in range(random.randint(1, 3)):
            damaged[random.randrange(len(damaged))] = random.choice([0, 1, 4, 255, random.randrange(256)])
        try:
            for target in requests.request_targets(replace(decode(bytes(damaged)), kind=Kind.CONFIG)):
                view = requests.written(view, target)
            outcomes["taken"] += 1
        except ForcesError:
            outcomes["refused"] += 1
        assert numbered(view.tables, view.indices) == view.indices, seed
    assert min(outcomes["taken"], outcomes["refused"]) > 100


def test_every_truncation_and_deep_nesting_is_refused():
    whole, path = encode(CONFIG), PathData((1,))
    for _ in range(MAX_DEPTH):
        path = PathData((1,), (path,))
    deep = encode(Message(Kind.QUERY, CE, 1, body=(Select(1, 1, (Operation(Op.GET, (path,)),)),)))
    for bad in (deep, *(whole[:size] for size in range(len(whole)))):
        with pytest.raises(ForcesError):
            decode(bad)


def test_a_row_is_full_with_every_field_and_sparse_without():
    row = library.EVENTS["ce-added"].report
    full = data.pack(row, {"AddressFamily": 2, "CEIP": b"\x7f\0\0\1", "CEID": CE})
    assert full == Tlv(Tag.FULL, bytes.fromhex("02000000 01120008 7f000001 40000001"))
    assert data.pack(row, {"AddressFamily": 2}) == Tlv(
        Tag.SPARSE, bytes.fromhex("00000001 00000009 02000000")
    )


@pytest.mark.skipif(not (shutil.which("tcpdump") and shutil.which("text2pcap")), reason="needs tcpdump")
def test_tcpdump_decodes_our_messages_without_complaint(tmp_path):
    names = ("SM.Debug", "SM.CEs.0", "SM.Debug.9", "FEPO.AllCEs", "FEObject.SupportedLFBs", "FEPO.HAMode")
    query = Message(Kind.QUERY, CE, 1, 6, CONFIG.flags, tuple(operation(Op.GET, name) for name in names))
    report = Operation(Op.REPORT, (PathData((61, 1), (data.pack(data.UINT32, CE),)),))
    ours = [
        Message(Kind.SETUP, 0, ALL_CES, 1, flags(Ack.ALWAYS)),
        Message(Kind.SETUP_RESPONSE, CE, 1, 1, body=(Tlv.word(Tag.SETUP_RESULT, 0),)),
        CONFIG,
        requests.response(CONFIG, 1, [requests.SUCCESS] * len(WRITES)),
        query,
        requests.response(query, 1, requests.read(VIEW, requests.targets(query))),
        Message(Kind.EVENT, 1, CE, body=(Select(2, 1, (report,)),)),
        Message(Kind.HEARTBEAT, 1, CE),
        Message(Kind.TEARDOWN, 1, CE, body=(Tlv.word(Tag.TEARDOWN_REASON, 1),)),
    ]
    text, capture = tmp_path / "ours.hex", tmp_path / "ours.pcap"
    text.write_text("".join(f"000000 {encode(one).hex(' ')}\n" for one in ours))
    subprocess.run(["text2pcap", "-q", "-S", "40000,6704,21", text, capture], check=True, capture_output=True)
    shown = subprocess.run(["tcpdump", "-vvvnr", "-"], input=capture.read_bytes(), capture_output=True)
    lines = shown.stdout.decode().lower().splitlines()
    assert sum("forces version 1" in line for line in lines) == len(ours)
    complaints = ("invalid", "illegal", "error:", "truncated", "[|", "bad ", "mess", "too short", "missing")
    assert [line for line in lines if any(word in line.replace("message", "") for word in complaints)] == []


def test_padding_is_ignored_whatever_its_bits():
    rows = Tlv(Tag.FULL, bytes.fromhex("00000000 07ffffff"))
    assert data.unpack(data.Array(data.UCHAR), rows) == {0: 7}
