import pytest

from backplane.yang.compiler.modules import compile_schema
from backplane.yang.data.changes import diff
from backplane.yang.encoding.json_codec import from_json
from backplane.yang.path import Step
from backplane.yang.schema.sources import find_models
from meta_policy.cops import mapping
from meta_policy.cops.ber import dotted, encode_text
from meta_policy.cops.objects import Failure

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  list port { key "name"; ordered-by user; leaf name { type string; } leaf mtu { type uint8; }
    leaf-list tag { type string; } leaf lit { type empty; } container on { presence "on"; } } }"""


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    (file := tmp_path_factory.mktemp("model") / "m.yang").write_text(MODEL)
    return compile_schema(find_models([str(file)]))


def port(name, *more):
    return mapping.oid_of((Step("m:port", (name,), ("name",)), *map(Step, more)))


def test_a_key_is_spelled_as_the_docs_say():
    assert dotted(port("eth1/1")).endswith(".6.1702127665.791740416")


def test_a_tree_comes_back_from_its_instances_with_its_order(schema):
    names = ["z", "", "a'\"é", "abcd", "abcde"]
    ports = [{"name": name, "mtu": 5, "tag": ["x", "y"], "lit": [None], "on": {}} for name in names]
    tree = from_json(schema, schema.root, {"m:port": ports})
    bindings = dict(sorted(mapping.bindings_of(schema.root, tree, pytest.fail).items()))
    back = mapping.tree_of(schema.root, mapping.changes_of(schema, bindings, lambda _: True))
    assert diff(schema.root, tree, back) == []


def test_a_node_whose_oid_would_be_too_long_is_left_out_and_named(schema):
    tree, told = from_json(schema, schema.root, {"m:port": [{"name": "x" * 500}, {"name": "a"}]}), []
    assert list(mapping.bindings_of(schema.root, tree, told.append)) == [port("a")]
    assert "128 are allowed" in told[0]


@pytest.mark.parametrize(
    ("prid", "text", "code"),
    [
        (port("a", "m:mtu"), "256", 3),
        (port("a", "m:name"), "b", 2),
        (port("a", "m:nothing"), "1", 9),
        (port("a")[:-1], "1", 9),
        ((*mapping.TREE, 2**32 - 1), "1", 9),
        ((1, 3, 6), "1", 9),
    ],
)
def test_an_instance_that_does_not_fit_the_models_gets_a_class_error(schema, prid, text, code):
    with pytest.raises(Failure, match=f"CPERR {code},"):
        mapping.changes_of(schema, {prid: encode_text(text)}, lambda _: True)
