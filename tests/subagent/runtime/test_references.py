"""Order, user-ordered lists and `config` with the kinds of model that the generated ones lack."""

import asyncio
from contextvars import Context
from random import Random

import pytest

from backplane.yang.encoding.json_codec import from_json, to_python
from subagent import Module
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import bind
from subagent.runtime.applier import Applier

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  container top { presence on;
    container use {
      leaf any { type instance-identifier; }
      leaf either {
        type union { type leafref { path "/top/lag/id"; } type leafref { path "/top/if/name"; } } }
      leaf via { type leafref { path "/top/if/name"; } }
      leaf if { type leafref { path "/top/if/config/name"; } }
      leaf sub { type leafref { path "deref(../via)/../sub"; } }
    }
    list lag { key id; leaf id { type string; } }
    list if { key name; leaf name { type leafref { path "../config/name"; } }
      container config { leaf name { type string; } leaf mtu { type uint16; } }
      leaf-list sub { type string; } }
    list acl { key id; ordered-by user; leaf id { type string; }
      leaf next { type leafref { path "../../acl/id"; } } }
    choice mode { leaf bridge { type string; } leaf router { type string; } }
  }
}"""


class Card:
    """Each module is given as the members of `top` that it owns, and those that it follows."""

    def __init__(self, directory, **modules):
        (directory / "m.yang").write_text(MODEL)
        self.modules, self.told, self.on_apply = {}, [], lambda name: None
        for name, regions in modules.items():
            owns, follows = ([f"/top/{member}" for member in some.split()] for some in regions)
            self.modules[name] = Module(name, directory / "m.yang", owns, follows=follows)
            self.modules[name].apply(self._recorder(name))
        self.bound = bind(list(self.modules.values()))
        self.applier = Applier(self.bound, HandlerRunner())

    def _recorder(self, name):
        async def apply(changes):
            self.told += [(name, change) for change in changes]
            self.on_apply(name)

        return apply

    def tree(self, top):
        return from_json(self.bound.schema, self.bound.schema.root, {} if top is None else {"top": top})

    def move(self, top, undo=False):
        self.told = []
        asyncio.run(self.applier.apply(self.applier.plan(self.tree(top), self.bound, bool, undo=undo)))
        return [(str(change.path).removeprefix("/top/"), change.after) for _, change in self.told]


def interface(name):
    return {"if": [{"name": name, "config": {"name": name}, "sub": [f"{name}.1"]}]}


KINDS = {
    "instance-identifier": (lambda n: {"any": f"/m:top/if[name='{n}']/sub[.='{n}.1']"}, "any", "sub"),
    "union": (lambda n: {"either": n}, "either", "']/name"),
    "OpenConfig": (lambda n: {"if": n}, "if", "config/name"),
    "deref": (lambda n: {"via": n, "sub": f"{n}.1"}, "sub", "sub"),
}


@pytest.mark.parametrize("modules", [{"x": ("use if", "")}, {"x": ("use", ""), "y": ("if", "")}], ids=len)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_reference_is_made_moved_and_removed_in_order(tmp_path, kind, modules):
    card, (use, leaf, target) = Card(tmp_path, **modules), KINDS[kind]

    def events(top):
        told = card.move(top)
        return [
            "refer" if path == f"use/{leaf}" else "remove" if after is None else "make"
            for path, after in told
            if path == f"use/{leaf}" or (path.startswith("if[") and target in path)
        ]

    assert events({"use": use("a"), **interface("a")}) == ["make", "refer"]
    assert events({"use": use("b"), **interface("b")}) == ["make", "refer", "remove"]
    assert events(None) == ["refer", "remove"]


def test_one_module_gives_up_its_case_before_another_is_given_its_own(tmp_path):
    card = Card(tmp_path, x=("bridge", ""), y=("router", ""))
    card.move({"router": "r"})
    assert card.move({"bridge": "b"}) == [("router", None), ("bridge", "b")]
    assert card.move({"router": "r"}, undo=True) == [("bridge", None), ("router", "r")]


@pytest.mark.parametrize("seed", range(8))
def test_each_holder_of_a_user_ordered_list_has_it_in_order_after_every_edit_and_undo(tmp_path, seed):
    random, starting = Random(seed), "acl[starts-with(id,'{}')]".format
    card = Card(tmp_path, x=(starting("b"), starting("a")), y=(starting("a"), ""), z=("", "acl"))
    held, before, letters = {name: [] for name in "xyz"}, None, {"x": "ab", "y": "a", "z": "abc"}

    def move(top, undo=False):
        card.move(top, undo)
        for name, change in card.told:
            if isinstance(change.after, tuple):
                held[name] = [key for (key,) in change.after]
            elif change.path.name == "acl":
                (held[name].remove if change.after is None else held[name].append)(change.path.keys["id"])
        for name, module in card.modules.items():
            wanted = [entry["id"] for entry in (top or {}).get("acl", ()) if entry["id"][0] in letters[name]]
            clipped = to_python(card.bound.schema.root, card.bound.routing.clip(card.tree(top), module))
            assert held[name] == wanted == [entry["id"] for entry in clipped.get("top", {}).get("acl", ())]

    for _ in range(25):
        keys = random.sample(["a1", "a2", "b1", "b2", "c1"], random.randint(0, 5))
        entries = [{"id": k} | ({"next": random.choice(keys)} if random.random() < 0.2 else {}) for k in keys]
        after = {"acl": entries} if keys else None
        move(after)
        move(before, undo=True)
        move(before := after)


def test_a_follower_of_part_of_an_entry_comes_after_its_owner_and_goes_before_it(tmp_path):
    card = Card(tmp_path, y=("", "if/sub"), x=("if", ""))
    card.move({})
    card.move(interface("a"))
    assert [name for name, _ in card.told][-2:] == ["x", "y"]
    assert [str(c.path) for name, c in card.told if name == "y"] == ["/top/if[name='a']/sub[.='a.1']"]
    card.move({})
    assert [name for name, _ in card.told][:2] == ["y", "x"]


def test_config_is_as_the_modules_last_call_left_it_in_that_call_and_outside_it(tmp_path):
    card, seen = Card(tmp_path, x=("use", ""), y=("lag", "")), []
    card.move({"use": {"either": "a"}, "lag": [{"id": "a"}]})

    def look(name):
        """While `x` applies, `y` reads as from a thread of its own."""
        read = card.modules["y"].config
        seen.append((name, read("/top/lag/id") if name == "y" else Context().run(read, "/top/lag/id")))

    card.on_apply = look
    card.move({"use": {"either": "b"}, "lag": [{"id": "b"}]})
    assert [(name, sorted(ids)) for name, ids in seen] == [("y", ["a", "b"]), ("x", ["a", "b"]), ("y", ["b"])]
    assert card.modules["y"].config("/top/lag/id") == ["b"]
