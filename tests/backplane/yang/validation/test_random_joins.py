"""Constraints that are drawn at random get one verdict with the indexes, without, and from libyang."""

import random

import pytest

from tests.backplane.yang.bench import schema_of
from tests.backplane.yang.validation.test_oracle import (
    PRELUDE,
    is_mixed,
    libyang_judge,
    plain_judge,
    run_chain,
)
from tests.harness.effort import examples

MODEL = """
list a {{ key k; uses k; leaf v {{ type n; default 2; }} leaf-list s {{ type n; }}
  leaf next {{ type leafref {{ path "/a/k"; require-instance false; }} }}
  list i {{ key k; uses k; leaf v {{ type n; }} container c {{ leaf w {{ type n; }} }} }}
  {extra} }}
list b {{ key k; uses k; leaf j {{ type n; default 1; }}
  leaf to {{ type leafref {{ path "/a/k"; }} }}
  leaf x {{ type n; must "{0}"; }} leaf-list y {{ type n; must "{1}"; }} leaf z {{ type n; {2} }} }}"""
VALUES = [
    "current()",
    "current()/../k",
    "current()/../j",
    "2",
    "'1'",
    "current() + 1",
    "string(current()/../j)",
]
VALUES += [
    "/a[k = current()/../j]/v",
    "/a[v = current()/../k]/k",
    "substring(concat(current()/../k, '0'), 1, 1)",
]
# Only our two checks judge these, and conditions, whose defaults libyang treats in its own way.
OUR_VALUES = ["deref(current()/../to)/../v", "current()/../y", "current() div 2"]
OUR_STARTS = ["deref(../to)/..", "deref(deref(../to)/../next)/..", "/a[i/v = current()]/self::a"]
CONDITIONAL = 'leaf d { when "not(/a[k = current()/../next]/v = 1) and not(../s = 3)"; type n; default 1; }'


def predicates(rng, leaves, values):
    def term():
        sides = [rng.choice(leaves), rng.choice(values)]
        return f" {rng.choice('=====<')} ".join(rng.sample(sides, 2))

    forms = [lambda: "", lambda: f"[{term()}]", lambda: f"[{term()}]", lambda: f"[{term()} and {term()}]"]
    forms += [lambda: f"[{term()}][{term()}]", lambda: f"[{term()} or {term()}]"]
    return rng.choice(forms)()


def constraint(rng, is_ours, values):
    outer = ["k", "k", "v", "s", "i/v", *["d"] * 2 * is_ours]
    path = rng.choice(["/a", "../../a"]) + predicates(rng, outer, values)
    if is_ours and rng.random() < 0.3:
        path = rng.choice([*OUR_STARTS, path + "[1]", f"/a[last()][k = {rng.choice(values)}]"])
    if rng.random() < 0.6:
        path += "/i" + predicates(rng, ["k", "v", "c/w"], values)
        leaf = rng.choice(["k", "v", "c/w", "../v"])
    else:
        leaf = rng.choice(outer)
    forms = [f"not({path})", f"count({path}) < 2", f"not({path}/{leaf} = {rng.choice(values)})"]
    return rng.choice([*forms, f"not({path}/{leaf} = ../j)", f"{path}/{leaf} or ../k = 1"])


def random_model(seed, is_ours):
    rng, values = random.Random(seed), VALUES + OUR_VALUES * is_ours
    musts = [constraint(rng, is_ours, values) for _ in range(2)]
    when = f'when "{constraint(rng, is_ours, values)}";' * is_ours
    return MODEL.format(*musts, when, extra=CONDITIONAL * is_ours)


@pytest.mark.parametrize("first", range(0, examples(6, 24), 6))
def test_the_indexes_change_no_verdict(first):
    verdicts = []
    for seed in range(first, first + 6):
        schema = schema_of(PRELUDE + random_model(seed, is_ours=True))
        verdicts += run_chain(schema, seed, 60, plain_judge(schema))
    assert is_mixed(verdicts)


def test_libyang_gives_the_same_verdicts():
    verdicts = []
    for seed in range(examples(6, 12)):
        body = random_model(seed, is_ours=False)
        verdicts += run_chain(schema_of(PRELUDE + body), seed, 60, libyang_judge(body))
    assert is_mixed(verdicts)
