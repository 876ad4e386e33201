import pytest

from backplane.errors import SetupError
from backplane.yang.compiler.modules import compile_schema
from backplane.yang.schema.sources import Model, find_models
from tests.backplane.yang.bench import compiled, module, schema_of


def names(node):
    return [child.name for child in node.children.values()]


def test_a_refine_changes_only_its_own_use_of_a_grouping():
    root = schema_of("""
        grouping g { leaf a { type int8; default 1; } leaf b { type string; } container c; }
        container one { uses g { refine a { default 2; } refine b { mandatory true; }
                                 refine c { presence p; config false; }
                                 augment c { leaf z { type empty; } } } }
        container two { uses g; }""").root
    for name, expected in (
        ("one", (("2",), True, True, False, ["z"])),
        ("two", (("1",), False, False, True, [])),
    ):
        a, b, c = root.children[f"m:{name}"].children.values()
        assert (a.defaults, b.mandatory, c.presence, c.config, names(c)) == expected


@pytest.mark.parametrize(
    ("features", "expected"), [((), "n"), (("g",), "n"), (("f",), "u r v w s t"), (None, "u r v w both s t")]
)
def test_features_govern_nodes_uses_refines_cases_and_augments(features, expected):
    body = """feature f; feature g { if-feature f; }
        grouping inner { leaf u { type empty; } } grouping outer { uses inner; }
        grouping other { leaf r { type empty; } choice k; }
        container c {
          uses outer { if-feature f; }
          uses other { refine r { if-feature f; } augment k { if-feature f; leaf v { type empty; } } }
          choice h { case w { if-feature f; leaf w { type empty; } } }
          leaf both { if-feature "f and g"; type empty; } leaf n { if-feature "not (f or g)"; type empty; }
          choice j;
        }
        augment /c/j { if-feature f; leaf s { type empty; } }
        augment /c { if-feature f; leaf t { type empty; } }"""
    assert names(compiled(module("m", body, features=features)).root.children["m:c"]) == expected.split()


def test_deviations_apply_and_make_their_target_implemented():
    base = """container c { leaf gone { type empty; } leaf t { type string; } leaf d { type int8; default 1; }
              leaf-list l { type int8; } container s { leaf in { type empty; } } }"""
    deviations = """import m { prefix p; } typedef small { type int8; }
        deviation /p:c/p:gone { deviate not-supported; }
        deviation /p:c/p:t { deviate replace { type small; } deviate add { default 0x10; } }
        deviation /p:c/p:d { deviate delete { default 1; } }
        deviation /p:c/p:l { deviate add { max-elements 2; } }
        deviation /p:c/p:s { deviate add { config false; } }"""
    schema = compiled(module("m", base, implemented=False), module("d", deviations))
    typed, bare, limited, state = schema.root.children["m:c"].children.values()
    assert (typed.defaults, bare.defaults, limited.max_elements) == (("16",), (), 2)
    assert not any(node.config for node in state.walk())
    assert schema.modules["m"].deviations == ("d",)


def test_a_submodule_belongs_to_its_module():
    text = """submodule s { yang-version 1.1; belongs-to m { prefix own; }
        identity i; identity j { base own:i; } leaf a { type identityref { base i; } default own:j; } }"""
    schema = compiled(module("m", "include s;"), Model("s", "", text))
    assert schema.root.children["m:a"].defaults == ("m:j",)
    assert schema.modules["m"].submodules == ("s",)


def test_a_leafref_in_a_union_takes_its_targets_type():
    leaf = schema_of("""leaf u { type union { type leafref { path ../r; } type boolean; } }
        leaf r { type leafref { path /n; } } leaf n { type int8; }""").root.children["m:u"]
    assert [leaf.type.to_json(leaf.type.parse(text, {})) for text in ("+05", "false")] == [5, False]


@pytest.mark.parametrize(("version", "defaults"), [("1", ()), ("1.1", ("3",))])
def test_a_leaf_list_takes_its_types_default_only_in_yang_1_1(version, defaults):
    schema = compiled(module("m", "typedef t { type int8; default 3; } leaf-list l { type t; }", version))
    assert schema.root.children["m:l"].defaults == defaults


@pytest.mark.parametrize(
    "body",
    [
        "leaf a { type nothing; }",
        "leaf a { type int8; default 300; }",
        "leaf a { type int8 } ",
        "uses absent;",
        "import absent { prefix a; }",
        "list l { key k; }",
        "leaf a { type string { pattern '['; } }",
        "leaf a { type string; must '1 +'; }",
        "leaf a { type union { type leafref { path ../nowhere; } type int8; } }",
        "leaf a { type leafref { path ../b; } } leaf b { type leafref { path ../a; } }",
        "grouping g { uses g; } uses g;",
    ],
)
def test_broken_yang_is_reported_with_file_and_line(body):
    with pytest.raises(SetupError, match=r"^m\.yang:2: "):
        compiled(module("m", body))


def test_the_ietf_models_compile_with_augments_and_canonical_addresses():
    schema = compile_schema(find_models(["ietf-ip"]))
    entry = schema.root.children["ietf-interfaces:interfaces"].children["ietf-interfaces:interface"]
    address = entry.children["ietf-ip:ipv6"].children["ietf-ip:address"]
    assert address.keys[0].type.parse("2001:DB8:0:0::01", {}) == "2001:db8::1"
