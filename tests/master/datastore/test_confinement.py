"""What the master makes of the models that cards bring, with no processes."""

import asyncio
from dataclasses import replace

import pytest

from backplane.errors import RpcError
from backplane.netconf.managed import ModelStub
from backplane.storage.store import Store
from backplane.yang.encoding.listing import is_secret
from backplane.yang.schema.region import parse_regions
from backplane.yang.schema.sources import find_models
from master.cards.agents import CardRecord
from master.datastore.models import Models
from master.settings import Settings

NACM = "import ietf-netconf-acm { prefix nacm; }"
MARK = "nacm:default-deny-all;"
PARTS = f"{NACM} grouping g {{ leaf pin {{ {MARK} type string; }} }}"
SUB = f"""submodule sub {{ yang-version 1.1; belongs-to box {{ prefix box; }} {NACM} REVISION
    leaf code {{ {MARK} type string; }} }}"""
BOX = f"""{NACM} import parts {{ prefix parts; }} import iana-crypt-hash {{ prefix h; }} include sub; REVISION
    feature extra;
    container box {{ list slot {{ key id; leaf id {{ type string; }} uses parts:g;
        leaf word {{ {MARK} type string; }} leaf hash {{ type h:crypt-hash; }}
        leaf size {{ type uint8; default 1; }} leaf more {{ if-feature extra; type string; }} }} }}"""
RESIZE = "import box { prefix box; } deviation /box:box/box:slot/box:size { deviate replace { default 2; } }"


def yang(name, body):
    return f'module {name} {{ yang-version 1.1; namespace "urn:{name}"; prefix {name}; {body} }}'


def box(revised="", old="", new="", revision="2027-01-01"):
    texts = {
        "box": yang("box", BOX),
        "parts": yang("parts", PARTS.replace("grouping", "REVISION grouping")),
        "sub": SUB,
    }
    if revised:
        assert old in texts[revised]
        texts[revised] = texts[revised].replace(old, new).replace("REVISION", f"revision {revision};")
    return {name: text.replace("REVISION", "revision 2026-01-01;") for name, text in texts.items()}


def slot(card):
    return f"/box/slot[id='{card}']"


class Master:
    def __init__(self, root):
        self.root, self.store, self.folders = root, None, 0

    def files(self, texts):
        self.folders += 1
        (folder := self.root / str(self.folders)).mkdir()
        for name, text in texts.items():
            (folder / f"{name}.yang").write_text(text)
        return [folder / f"{name}.yang" for name, text in texts.items() if text.startswith("module")]

    def start(self, given=None, **settings):
        self.close()
        self.store = Store(self.root / "store.db")
        self.models = Models(
            self.store, Settings(modules=list(map(str, self.files(given or {}))), **settings)
        )
        self.write(self.models.unstored())
        return self

    def write(self, facts):
        asyncio.run(self.store.write(facts=facts))

    def close(self):
        if self.store:
            asyncio.run(self.store.close())

    def join(self, name, texts, owns="", rpcs=(), unchecked=False):
        """With `unchecked` the models are only stored, as by a master that confined nothing."""
        models, present = find_models(self.files(texts)), self.store.schema
        record = CardRecord(tuple(parse_regions(owns, {})) if owns else (), tuple(models), rpcs=rpcs)
        if unchecked:
            return self.write({f"card/{name}": record} | {f"model/{n}": m for n, m in models.items()})
        for text_name, text in texts.items():
            if text_name not in models:  # a submodule that nothing includes
                models[text_name] = replace(
                    models["ietf-netconf-acm"], name=text_name, text=text, implemented=False
                )
        stubs = [ModelStub(m.name, m.revision, m.digest, m.implemented, m.features) for m in models.values()]
        record = replace(record, digests={stub.name: stub.digest for stub in stubs})
        others = {n: r for n, r in self.store.facts("card", CardRecord).items() if n != name}
        fetched = {s.name: models[s.name].text for s in stubs if self.models.differs(s, present)}
        schema = asyncio.run(
            self.models.extended(present, name, self.models.arrival(record, others), stubs, fetched)
        )
        self.write(self.models.facts(schema) | {f"card/{name}": record})
        self.store.schema = schema

    def leaf(self, name):
        return next(node for node in self.store.schema.root.walk() if node.member == f"box:{name}")

    @property
    def size(self):
        """Its default, and who is said to deviate it."""
        return self.leaf("size").defaults, self.store.schema.modules["box"].deviations


@pytest.fixture
def master(tmp_path):
    master = Master(tmp_path)
    yield master
    master.close()


def test_a_deviation_is_served_only_while_its_card_owns_the_whole_target(master):
    master.start().join("a", box() | {"d": yang("d", RESIZE)}, "/box")
    assert master.size == master.start().size == (("2",), ("d",))
    master.write({"card/a": None})
    master.join("b", box(), slot("b"))
    assert master.size == (("1",), ())
    master.join("a", box() | {"d": yang("d", RESIZE)}, slot("a"))
    assert master.size == master.start().size == (("1",), ())
    assert not master.store.schema.modules["d"].implemented


def test_only_the_operator_deviates_the_operators_models(master):
    master.start(box()).join("a", box() | {"d": yang("d", RESIZE)}, "/box")
    assert master.size == (("1",), ())
    assert master.start(box() | {"d": yang("d", RESIZE)}).size == (("2",), ("d",))


def test_a_card_does_not_come_to_own_data_by_naming_it_as_an_rpc(master):
    master.start().join("a", box() | {"d": yang("d", RESIZE)}, rpcs=("{urn:box}box",))
    assert master.size == (("1",), ())


def test_one_cards_text_of_a_deviation_is_not_served_for_another(master):
    master.start().join("a", box() | {"d": yang("d", RESIZE)})
    master.join("b", box() | {"d": yang("d", RESIZE.replace("2", "3"))}, "/box")
    assert master.size == (("1",), ())


def test_stored_models_that_were_never_checked_are_confined_at_the_start(master):
    unmarked = box("box", f"leaf word {{ {MARK}", "leaf word {")
    master.start(box()).join("a", unmarked | {"d": yang("d", RESIZE)}, slot("a"), unchecked=True)
    assert master.start(box()).size == (("1",), ())
    assert is_secret(master.leaf("word"))


WEAKENINGS = [
    (("box", f"leaf word {{ {MARK}", "leaf word {"), "default-deny-all from .*word"),
    (("box", f"leaf word {{ {MARK} type string; }}", ""), "default-deny-all from .*word"),
    (("parts", MARK, ""), "default-deny-all from .*pin"),
    (("sub", MARK, "nacm:default-deny-write;"), "default-deny-all from .*code"),
    (("box", "h:crypt-hash", "string"), "crypt-hash from .*hash"),
    (("box", "default 1", "default 2"), "change .*size"),
    (("box", "key id;", "key id; leaf new { mandatory true; type string; }"), "mandatory new"),
]


@pytest.mark.parametrize("holder", ["operator", "card"])
def test_a_later_revision_cannot_weaken_what_is_not_the_cards(master, holder):
    if holder == "operator":
        master.start(box())
    else:
        master.start().join("a", box(), slot("a"))
    for change, complaint in WEAKENINGS:
        with pytest.raises(RpcError, match=complaint):
            master.join("b", box(*change), slot("b"))


def test_a_later_revision_changes_a_node_only_for_a_card_that_has_a_share_in_it(master):
    master.start().join("a", box(), slot("a"))
    wider = box("box", "type uint8", "type uint16")
    with pytest.raises(RpcError, match="size, which belongs to a"):
        master.join("b", wider)
    master.join("b", wider, slot("b"))
    assert master.leaf("size").type.parse("300", {}) == "300"


def test_a_later_revision_may_add_to_shared_data_and_change_the_cards_own(master):
    master.start(box()).join(
        "b", box("box", "key id;", "key id; leaf new { type int8; default 5; }"), slot("b")
    )
    assert master.leaf("new").defaults == ("5",)
    own = f"{NACM} leaf own {{ {MARK} type string; }}"
    for body in (own, own.replace(MARK, "")):
        master.join("c", {"c": yang("c", body)}, "/own")
        assert is_secret(master.store.schema.root.children["c:own"]) == (MARK in body)


def test_the_operators_text_and_features_stay(master):
    master.start(box(), features={"box": []})
    master.join("a", box("box", f"leaf word {{ {MARK}", "leaf word {", "2026-01-01"), "/box")
    assert is_secret(master.leaf("word")) and master.store.schema.modules["box"].features == ()


def test_a_card_is_refused_if_an_earlier_cards_text_would_expose_its_data(master):
    master.start().join("a", box("parts", MARK, ""))
    with pytest.raises(RpcError, match=r"default-deny-all on .*pin"):
        master.join("b", box(), "/box")


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("augment /nacm:nacm { when 'true()'; leaf x { mandatory true; type string; } }", "mandatory x"),
        ("augment /nacm:nacm { container c { leaf x { type string; default a; } } }", "default for x"),
        ("augment /nacm:nacm { container c { must 'false()'; } }", "must on c"),
        ("augment /nc:lock/nc:input { leaf x { mandatory true; type string; } }", "mandatory x"),
        ("container c { must 'not(/nacm:nacm/nacm:rule-list)'; }", "constrain the master's"),
    ],
)
def test_a_card_cannot_constrain_the_masters_own_models(master, body, complaint):
    with pytest.raises(RpcError, match=complaint):
        master.start().join("a", {"m": yang("m", f"{NACM} import ietf-netconf {{ prefix nc; }} {body}")})


def test_the_masters_own_models_cannot_be_replaced_deviated_or_joined(master):
    before = master.start().store.schema
    acm, types = (before.models[name].text for name in ("ietf-netconf-acm", "ietf-yang-types"))
    opening = "deviation /nacm:nacm/nacm:write-default { deviate replace { default permit; } }"
    texts = {
        "m": yang("m", f"{NACM} {opening}"),
        "z": yang("z", "").replace("prefix z", "prefix nacm"),
        "nacm": yang("nacm", ""),
        "ietf-netconf-acm": acm.replace("revision 2018", "revision 2099").replace(MARK, ""),
        "ietf-yang-types": types.replace("revision 20", "revision 21").replace("type uint32", "type uint8"),
        "stray": f"submodule stray {{ belongs-to ietf-netconf-acm {{ prefix nacm; }} {opening} }}",
    }
    assert texts["ietf-netconf-acm"] != acm and texts["ietf-yang-types"] != types
    master.join("a", texts)
    after = master.store.schema
    assert all(after.models[name].text == model.text for name, model in before.models.items())
    nacm = after.root.children["ietf-netconf-acm:nacm"]
    assert nacm.children["ietf-netconf-acm:write-default"].defaults == ("deny",)
    assert after.known_prefixes["nacm"] == nacm.namespace
    with pytest.raises(RpcError, match="namespace"):
        master.join("b", {"n": yang("n", "").replace("urn:n", nacm.namespace)})


@pytest.mark.parametrize(
    ("deviate", "complaint"),
    [("not-supported;", "remove the mandatory"), (f"add {{ {MARK} }}", "add a NACM mark")],
)
def test_a_deviation_that_cannot_be_confined_is_refused(master, deviate, complaint):
    texts = box("box", "default 1", "mandatory true")
    body = f"{NACM} import box {{ prefix b; }} deviation /b:box/b:slot/b:size {{ deviate {deviate} }}"
    with pytest.raises(RpcError, match=complaint):
        master.start().join("a", texts | {"d": yang("d", body)}, slot("a"))
