import pytest

from backplane.yang.compiler.modules import compile_schema
from backplane.yang.encoding.listing import is_secret
from backplane.yang.schema.comparison import counterparts, protections
from backplane.yang.schema.sources import Model, find_models
from tests.backplane.yang.bench import compiled, module

NACM = find_models(["ietf-netconf-acm"]).values()
IMPORT = "import ietf-netconf-acm { prefix odd; }"
HIT = "leaf hit { type string; }"
MISS = "leaf miss { type string; }"
# What is named `hit` is covered by the mark, and what is named `miss` is not.
PLACES = {
    "choice": f"choice c {{ MARK {HIT} case b {{ choice d {{ anydata hit2; }} }} }} {MISS}",
    "case": f"choice c {{ case a {{ MARK {HIT} }} {MISS} }}",
    "uses": f"grouping g {{ {HIT} }} grouping h {{ {MISS} }} uses g {{ MARK }} uses h;",
    "inner uses": f"grouping g {{ {HIT} }} grouping h {{ uses g {{ MARK }} {MISS} }} uses h;",
    "outer uses": f"grouping g {{ choice c {{ {HIT} }} }} grouping h {{ uses g; }} uses h {{ MARK }}",
    "refine": f"grouping g {{ {HIT} {MISS} }} grouping h {{ uses g {{ refine hit {{ MARK }} }} }} uses h;",
    "refined choice": f"grouping g {{ choice c {{ {HIT} }} {MISS} }} uses g {{ refine c {{ MARK }} }}",
    "augment": f"container c {{ {MISS} }} augment /c {{ MARK {HIT} }}",
    "augment of a choice": f"choice c {{ {MISS} }} augment /c {{ MARK {HIT} case b {{ anyxml hit2; }} }}",
    "into a marked case": f"choice c {{ case a {{ MARK }} {MISS} }} augment /c/a {{ {HIT} }}",
    "uses in an augment": f"grouping g {{ {HIT} }} container c; augment /c {{ uses g {{ MARK }} {MISS} }}",
    "augment around a uses": f"grouping g {{ {HIT} }} container c; augment /c {{ MARK uses g; }}",
    "augment in a uses": f"""grouping g {{ container c {{ {MISS} }} }}
        grouping h {{ uses g {{ augment c {{ MARK {HIT} }} }} }} uses h;""",
    "operations": """grouping g { action hit; notification hit2; }
        container c { uses g { MARK } action miss; } augment /c { MARK action hit3; }""",
    "grouping": f"grouping g {{ MARK {HIT} }} uses g; {MISS}",
    "typedef": f"""typedef t {{ MARK type string; }} typedef u {{ type union {{ type int8; type t; }} }}
        leaf hit {{ type u; }} {MISS}""",
    "input": "rpc hit { input { MARK leaf a { type string; } } } rpc miss;",
}


def covered(schema, mark):
    nodes = [node for node, _ in counterparts(schema.root, None) if node.name.startswith(("hit", "miss"))]
    assert any(node.name == "hit" for node in nodes)
    return {node.name: f"ietf-netconf-acm:{mark}" in protections(node) for node in nodes}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("mark", ["default-deny-all", "default-deny-write"])
def test_a_mark_covers_what_is_below_it_and_nothing_else(place, mark):
    schema = compiled(*NACM, module("m", IMPORT + PLACES[place].replace("MARK", f"odd:{mark};")))
    found = covered(schema, mark)
    assert found == {name: name.startswith("hit") for name in found}


def test_a_mark_counts_in_a_submodule():
    text = f"""submodule s {{ yang-version 1.1; belongs-to m {{ prefix m; }} {IMPORT}
        choice c {{ odd:default-deny-all; {HIT} }} }}"""
    schema = compiled(*NACM, module("m", f"include s; {MISS}"), Model("s", "", text))
    assert covered(schema, "default-deny-all") == {"hit": True, "miss": False}


def test_a_deviation_adds_a_mark_but_removes_none():
    base = f"{IMPORT} leaf hit {{ odd:default-deny-all; type string; }} leaf hit2 {{ type string; }}"
    deviations = f"""{IMPORT} import m {{ prefix m; }}
        deviation /m:hit {{ deviate delete {{ odd:default-deny-all; }} }}
        deviation /m:hit2 {{ deviate add {{ odd:default-deny-all; }} }}"""
    schema = compiled(*NACM, module("m", base), module("d", deviations))
    assert covered(schema, "default-deny-all") == {"hit": True, "hit2": True}


def test_the_secrets_of_the_ietf_models_are_secret():
    schema = compile_schema(find_models(["ietf-snmp", "ietf-system", "ietf-key-chain"]))
    secret = {"/".join(up.name for up in node.lineage) for node in schema.root.walk() if is_secret(node)}
    assert secret >= {
        "snmp/community/text-name",
        "snmp/community/binary-name",
        "snmp/usm/local/user/auth/sha/key",
        "system/radius/server/udp/shared-secret",
        "key-chains/key-chain/key/key-string/keystring",
    }
    assert not secret & {"snmp/community/index", "system/hostname"}
