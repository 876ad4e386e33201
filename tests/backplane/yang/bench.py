"""A schema with one of everything, and short ways to build and read its trees."""

from functools import cache

from lxml import etree

from backplane.yang.compiler.modules import compile_schema
from backplane.yang.data.edit import Operation
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.json_codec import to_json
from backplane.yang.encoding.xml_reader import NETCONF, YANG, XmlEdit
from backplane.yang.schema.sources import Model

MAIN = """
identity animal; identity cat { base animal; }
leaf word { type string; }
leaf size { type uint8; default 7; }
leaf pet { type identityref { base animal; } }
leaf pointer { type instance-identifier; }
leaf-list tag { type string; ordered-by user; }
leaf-list seen { type string; config false; }
anydata blob;
container lamp { presence "on"; leaf watts { type uint8; default 40; } }
container box {
  list item {
    key id; ordered-by user;
    leaf n { type int8; } leaf id { type string; }
    container more { leaf note { type string; } }
  }
}
choice outer {
  default left;
  case left { choice inner { default a; leaf a { type string; default A; } leaf b { type string; } } }
  case right { leaf c { type string; } container deep { leaf d { type string; default D; } } }
}
"""
EXTRA = """
import m { prefix m; }
identity dog { base m:animal; }
augment /m:box/m:item { leaf id { type string; } }
"""


def module(name, body, version="1.1", **options):
    text = f'module {name} {{ yang-version {version}; namespace "urn:{name}"; prefix {name};\n{body}\n}}'
    return Model(name, "", text, **{"implemented": True, **options})


def compiled(*models):
    return compile_schema({model.name: model for model in models})


@cache
def schema_of(body):
    return compiled(module("m", body))


SCHEMA = compiled(module("m", MAIN), module("x", EXTRA))
ROOT = SCHEMA.root


def config(xml):
    wd = "urn:ietf:params:xml:ns:netconf:default:1.0"
    return etree.fromstring(
        f'<config xmlns="urn:m" xmlns:nc="{NETCONF}" xmlns:y="{YANG}" xmlns:wd="{wd}">{xml}</config>'
    )


def edited(xml, tree=EMPTY, default="merge", schema=SCHEMA):
    return XmlEdit(config(xml), Operation(default)).applied(schema, tree)


def plain(tree, schema=SCHEMA):
    return {name.removeprefix("m:"): value for name, value in to_json(schema, schema.root, tree).items()}
