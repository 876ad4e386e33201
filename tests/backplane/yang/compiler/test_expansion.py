import pytest

from backplane.errors import RpcError, SetupError
from backplane.yang.compiler.modules import compile_schema
from backplane.yang.schema.revisions import require_valid
from backplane.yang.schema.sources import Model, find_models
from tests.backplane.yang.bench import compiled, module, schema_of


def submodule(name, body):
    return Model(name, "", f"submodule {name} {{ yang-version 1.1; belongs-to m {{ prefix own; }}\n{body} }}")


def test_submodules_see_their_module_and_each_other():
    main = """include one; include two; feature f; identity base; typedef small { type int8; default 3; }
        grouping g { leaf a { type small; } } container top;
        augment /top/second { leaf last { type word; } }"""
    one = """augment /own:top/own:second { uses g; leaf b { type leafref { path /own:far; } } }
        identity derived { base own:base; }"""
    two = """typedef word { type string; } leaf far { type small; }
        augment /top { container second { if-feature f; } }"""
    schema = compiled(module("m", main), submodule("one", one), submodule("two", two))
    second = schema.root.children["m:top"].children["m:second"]
    assert list(second.children) == ["m:a", "m:b", "m:last"]
    assert second.children["m:a"].defaults == ("3",)
    assert schema.identities["m:derived"] == {"m:base"}


def test_a_relative_leafref_and_its_predicate_enter_another_module():
    other = module(
        "o", "leaf pick { type string; } list l { key k; leaf k { type string; } leaf v { type int8; } }"
    )
    body = 'import o { prefix o; } leaf r { type leafref { path "../o:l[o:k = current()/../o:pick]/o:v"; } }'
    assert repr(compiled(other, module("m", body)).root.children["m:r"].type.target) == "/o:l/o:v"


def test_refines_replace_all_defaults_with_their_own_prefixes():
    lender = module(
        "o",
        """identity i; grouping g { leaf-list l { type int8; default 1; default 2; }
        leaf p { type identityref { base i; } } }""",
    )
    body = """import o { prefix x; } identity j { base x:i; }
        uses x:g { refine l { default 3; default 4; } refine p { default j; }
            refine l { max-elements 5; } }"""
    several, one = compiled(lender, module("m", body)).root.children.values()
    assert (several.defaults, several.max_elements, one.defaults) == (("3", "4"), 5, ("m:j",))


BASE = """container s { config false; leaf z { type string; } } anydata blob;
    leaf-list l { type int8; default 1; default 2; }
    leaf gone { type leafref { path /nowhere; } }
    list e { key k; leaf k { type string; } leaf v { type string; } }
    rpc r { input { leaf i { type int8; } } }"""


def deviated(body):
    mend = "import m { prefix p; } deviation /p:gone { deviate replace { type string; } }\n"
    return compiled(module("m", BASE), module("d", mend + body))


def test_deviations_of_every_form_apply():
    root = require_valid(
        deviated("""deviation /p:s { deviate replace { config true; } }
        deviation /p:blob { deviate replace { mandatory true; } deviate add { must 1; } }
        deviation /p:l { deviate delete { default 2; } deviate add { default 7; default 8; } }
        augment /p:e { leaf v { type int8; } } deviation /p:e { deviate add { unique "p:v d:v"; } }
        deviation /p:r/p:input { deviate not-supported; }""")
    ).root
    assert root.children["m:s"].children["m:z"].config
    assert (root.children["m:blob"].mandatory, len(root.children["m:blob"].musts)) == (True, 1)
    assert root.children["m:l"].defaults == ("1", "7", "8")
    assert [leaf.member for leaf in root.children["m:e"].uniques[0]] == ["m:v", "d:v"]
    assert not root.operations["{urn:m}r"].children


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("deviation /p:l { deviate delete { default 9; } }", "no default '9'"),
        ("deviation /p:s { deviate add { config true; } }", "already has config"),
        ("deviation /p:s/p:z { deviate add { config true; } }", "below a node that is config false"),
        ("deviation /p:l { deviate add { min-elements 1; } }", "mandatory and have a default"),
        ("deviation /p:e/p:k { deviate not-supported; }", "is a key"),
        ("deviation /p:e/p:x { deviate not-supported; }", "no node"),
        ("deviation /p:e { deviate add { default 1; } }", "cannot have default"),
        ("augment /p:e { leaf x { type int8; mandatory true; } }", "only with a when"),
        ("leaf x { type leafref { path /p:s/p:z; } }", "refers to state"),
    ],
)
def test_an_invalid_amendment_is_refused_at_its_line(body, reason):
    with pytest.raises(SetupError, match=rf"^d\.yang:3: .*{reason}"):
        require_valid(deviated(body))


def test_each_import_gets_the_revision_that_it_names(tmp_path):
    for date, most in (("2001-01-01", 5), ("2002-01-01", 50)):
        (tmp_path / date).mkdir()
        body = f"revision {date}; typedef t {{ type int8 {{ range 0..{most}; }} }} container c;"
        (tmp_path / date / "k.yang").write_text(module("k", body).text)
    user = """import k { prefix a; revision-date 2001-01-01; }
        import k { prefix b; revision-date 2002-01-01; }
        augment /a:c { leaf old { type a:t; } } augment /b:c { leaf new { type b:t; } }"""
    (file := tmp_path / "m.yang").write_text(module("m", user).text)
    old, new = compile_schema(find_models([file], [tmp_path])).root.children["k:c"].children.values()
    assert new.type.parse("50", {}) == "50"
    with pytest.raises(RpcError):
        old.type.parse("50", {})
    with pytest.raises(SetupError, match=r"m\.yang:3: cannot find revision 2002-01-01 of k"):
        require_valid(compile_schema(find_models([file], [tmp_path / "2001-01-01"])))


def test_a_default_path_may_lead_into_a_module_that_is_only_imported():
    other = module("o", "leaf x { type int8; }", implemented=False)
    body = "import o { prefix o; } leaf p { type instance-identifier; default /o:x; }"
    assert compiled(other, module("m", body)).root.children["m:p"].defaults == ("/o:x",)


def test_a_rules_path_has_a_prefix_on_every_name_in_xml():
    schema = compile_schema(find_models(["ietf-netconf-acm", "ietf-ip"]))
    (path,) = (node for node in schema.root.walk() if node.name == "path")
    text, prefixes = path.type.to_xml("/ietf-interfaces:interfaces/interface[name='a/b']/ietf-ip:ipv4/mtu")
    assert (
        text.replace("ietf-interfaces", "i")
        == "/i:interfaces/i:interface[i:name='a/b']/ietf-ip:ipv4/ietf-ip:mtu"
    )
    assert prefixes.keys() == {"ietf-interfaces", "ietf-ip"}


def test_groupings_that_nest_without_end_are_refused_with_a_line():
    chain = "".join(f"grouping g{n} {{ container c {{ uses g{n + 1}; }} }}" for n in range(600))
    with pytest.raises(SetupError, match=r"^m\.yang:2: .*too deeply"):
        schema_of(chain + "grouping g600; uses g0;")


def test_choices_in_two_cases_may_share_a_name_but_their_nodes_may_not():
    case = "case {0} {{ choice peer {{ leaf {1} {{ type string; }} }} }}".format
    model = "container c {{ choice how {{ {} {} }} }}".format
    schema = schema_of(model(case("a", "x"), case("b", "y")))
    assert list(schema.root.children["m:c"].children) == ["m:x", "m:y"]
    with pytest.raises(SetupError, match='with the name "x"'):
        schema_of(model(case("a", "x"), case("b", "x")))
