"""After each single change that a module is given, no leafref dangles and no choice has two cases.

Models, trees and the modules' regions are drawn under a seed. The judge knows only the table of references
that the model was written from, and searches every order before it accepts that there is no good one.
"""

import asyncio
from functools import cache
from random import Random

import pytest

from backplane.yang.encoding.json_codec import from_json
from subagent import Change, Module
from subagent.modules.handlers import HandlerRunner
from subagent.modules.module_set import bind
from subagent.runtime.applier import Applier
from tests.harness.effort import examples

TABLES, KEYS = "abcd", "123"
MAX_SEARCH = 14  # changes


class Model:
    """Each table has entries with a key, a sub-list, a tag, and some of four kinds of reference."""

    def __init__(self, random):
        self.tables = random.sample(TABLES, len(TABLES))
        self.refers = {
            name: {kind: random.choice(TABLES) for kind in ("to", "many", "tagged", "via", "left")}
            for name in TABLES
        }
        for kinds in self.refers.values():
            for kind in random.sample(sorted(kinds), random.randint(1, 4)):
                del kinds[kind]

    def text(self):
        def table(name):
            to = self.refers[name]
            leafref = lambda path: f'{{ type leafref {{ path "{path}"; }} }}'  # noqa: E731
            key = lambda kind: leafref(f"/top/{to[kind]}/id")  # noqa: E731
            steered = f"/top/{to.get('via')}[id = current()/../via]/sub/id"
            return f"""list {name} {{ key id; leaf id {{ type string; }} leaf tag {{ type string; }}
              {f"leaf to {key('to')}" if "to" in to else ""}
              {f"leaf-list many {key('many')}" if "many" in to else ""}
              {f"leaf tagged {leafref('../../' + to['tagged'] + '/tag')}" if "tagged" in to else ""}
              {f"leaf part {leafref(steered)}" if "via" in to else ""}
              {f"leaf via {key('via')}" if "via" in to else ""}
              list sub {{ key id; leaf id {{ type string; }} }}
              choice side {{ leaf left {key("left") if "left" in to else "{ type string; }"}
                             container right {{ leaf x {{ type string; }} }} }} }}"""

        body = "".join(map(table, self.tables))
        return f'module m {{ yang-version 1.1; namespace "urn:m"; prefix m; container top {{ {body} }} }}'

    def draw(self, random):
        top = {
            name: {key: {"id": key} for key in random.sample(KEYS, random.randint(0, 2))} for name in TABLES
        }
        for entry in (entry for table in top.values() for entry in table.values()):
            entry["sub"] = [{"id": key} for key in random.sample(KEYS, random.choice((0, 0, 1)))]
            entry |= {"tag": random.choice("xy")} if random.random() < 0.4 else {}
        for name, table in top.items():
            for entry in table.values():
                self._refer(random, top, self.refers[name], entry)
        return {"top": {name: list(table.values()) for name, table in top.items()}}

    def _refer(self, random, top, kinds, entry):
        for kind, target in kinds.items():
            if top[target] and random.random() < 0.5:
                other = random.choice(list(top[target].values()))
                if kind == "tagged":
                    entry |= {kind: other["tag"]} if "tag" in other else {}
                else:
                    entry[kind] = [other["id"]] if kind == "many" else other["id"]
                if kind == "via" and other["sub"]:
                    entry["part"] = other["sub"][0]["id"]
        if "left" not in entry and random.random() < 0.3:
            entry |= {"right": {"x": "x"}} if "left" in kinds or random.random() < 0.5 else {"left": "l"}

    def is_sound(self, held):
        """`held` maps (table, key, ...) to values."""
        for (name, key, *rest), value in held.items():
            leaf, to = rest[0] if rest else None, self.refers[name]
            parent = (name, key, *rest[:2]) if leaf == "sub" and rest[2:] else (name, key)
            needed = [parent]
            if leaf in to and leaf != "tagged":
                needed.append((to[leaf], value))
            if leaf == "part":
                needed.append((to["via"], held.get((name, key, "via")), "sub", value))
            if not all(one in held for one in needed) or (
                leaf == "left" and (name, key, "right", "x") in held
            ):
                return False
            if leaf == "tagged" and all(held.get((to[leaf], other, "tag")) != value for other in KEYS):
                return False
        return True


def place(change):
    return tuple(part for step in change.path.steps[1:] for part in (step.name, *step.key))


def applied(held, changes):
    held = dict(held)
    for change in changes:
        held[place(change)] = change.after
    return {at: value for at, value in held.items() if value is not None}


def has_a_sound_order(model, held, changes):
    @cache
    def search(done):
        if not model.is_sound(applied(held, (changes[n] for n in done))):
            return False
        return len(done) == len(changes) or any(
            search(done | {n}) for n in range(len(changes)) if n not in done
        )

    return search(frozenset())


def mixed(random, before, after):
    """A smaller step: some tables stay as they were."""
    return {"top": {name: random.choice((before, after))["top"][name] for name in TABLES}}


@pytest.mark.parametrize("seed", range(examples(6, 24)))
def test_every_change_leaves_the_hardware_sound_and_undo_runs_backwards(seed, tmp_path):
    random, told = Random(seed), []
    model = Model(random)
    (tmp_path / "m.yang").write_text(model.text())
    owners = {name: random.randrange(1 + seed % 3) for name in TABLES}

    async def apply(changes):
        told.extend(changes)

    modules = [
        Module(f"m{n}", tmp_path / "m.yang", [f"/top/{name}" for name in TABLES if owners[name] == n])
        for n in {*owners.values()}
    ]
    for module in modules:
        module.apply(apply)
    module_set = bind(modules)
    applier, schema = Applier(module_set, HandlerRunner()), module_set.schema

    async def move(data, undo=False):
        told.clear()
        await applier.apply(applier.plan(from_json(schema, schema.root, data), module_set, bool, undo=undo))
        return list(told)

    async def run():
        held, before, sound = {}, {"top": dict.fromkeys(TABLES, ())}, 0
        for _ in range(60):
            after = model.draw(random)
            smaller = mixed(random, before, after)
            changes = await move(smaller)
            await move(before, undo=True)
            after = smaller if model.is_sound(applied(held, changes)) else after
            changes, back = await move(after), await move(before, undo=True)
            assert back == [Change(c.path, c.after, c.before) for c in reversed(changes)]
            if all(model.is_sound(applied(held, changes[:n])) for n in range(len(changes) + 1)):
                sound += 1
            elif len(changes) <= MAX_SEARCH:
                assert not has_a_sound_order(model, held, changes), [(place(c), c.after) for c in changes]
            held, before = applied(held, await move(after)), after
        return sound

    assert asyncio.run(run()) >= 40
