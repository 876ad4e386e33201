"""Chains of random edits get one verdict from the incremental check, the full check and libyang."""

import random

import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import diff, patch
from backplane.yang.data.cursor import View
from backplane.yang.data.tree import EMPTY
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.validation.full_check import check_everything, validate_tree
from backplane.yang.validation.incremental import prune_false_when, validate_changes
from backplane.yang.validation.index import Index
from tests.backplane.yang.bench import edited, module, schema_of
from tests.harness.effort import examples

# Every value is one of 1, 2 and 3, so that references often resolve and entries often collide.
PRELUDE = """
typedef n { type uint8; }
grouping k { leaf k { type n; } }
"""
MODELS = {
    "must across lists": """
list a { key k; uses k; leaf v { type n; default 2; } leaf-list s { type n; } }
list b { key k; uses k;
  leaf to { type n; must "not(/a[k = current()]/v = 3)"; }
  leaf x { type n; must "/a[k = current()/../to]/v >= ."; }
  leaf-list y { type n; must "/a[k = current()/../k]/s[. = current()] or . = 1"; }
  leaf z { type n; must "count(/b[z = current()]) = 1"; } }
leaf cap { type n; must "count(/a) <= . and sum(/b/x) < 4"; }""",
    "joins": """
list g { key k; uses k; leaf pick { type n; default 1; }
  list a { key "k j"; uses k; leaf j { type n; } leaf v { type n; } }
  list b { key k; uses k; must "not(../a[k = current()/../pick and j = current()/k]/v)";
    leaf far { type n; must "not(/g[k = current()]/a[j = current()/../k]/v > 1)"; } } }
leaf top { type n; must "not(/g[k = /g[k = current()]/pick]/b/far > 1)"; }
list c { key k; uses k; leaf-list any { type n; } must "not(/g[k = current()/any]/../top < 3)"; }""",
    "deref": """
list a { key k; uses k; leaf v { type n; default 1; } leaf next { type leafref { path "/a/k"; } } }
list b { key k; uses k;
  leaf to { type leafref { path "/a/k"; } }
  leaf x { type n; must "not(deref(../to)/../v = .)"; }
  leaf y { type n; when "deref(../to)/../v != 2"; }
  leaf z { type n; must "not(deref(deref(../to)/../next)/../v = 3)"; } }""",
    "joins on what is no key": """
list g { key k; uses k; leaf t { type n; default 1; }
  list p { key k; uses k; leaf-list s { type n; } container c { leaf w { type n; } }
    leaf v { type n; must "count(/g/p[v = current()]) < 2"; } } }
list b { key k; uses k;
  leaf x { type n; must "not(/g[t = 2]/p[c/w = current()])"; }
  leaf y { type n; must "not(/g/p[s = current() and v = current()/../k])"; }
  leaf z { type n; must "not(. = ../../g/p/k)"; }
  leaf to { type leafref { path "/g/p/v"; } must "not(deref(.)/../c/w = 3)"; } }""",
    "computed keys": """
list a { key k; uses k; leaf v { type n; } list i { key k; uses k; leaf v { type n; } } }
list b { key k; uses k; leaf j { type n; default 1; }
  leaf x { type n; must "not(/a[k = substring-before(concat(current(), '.0'), '.')]/v = 2)"; }
  leaf y { type n; must "not(/a[k = current() + 1]/i[k = current()/../j]/v > 1)"; }
  leaf z { type n; when "not(/a[v = string(current()/../j)]/i[v = number(current()/../k)])"; } }""",
    "positions": """
container c {
  list a { key k; ordered-by user; uses k;
    leaf v { type n; must "not(../../a[1]/v > .)"; } }
  leaf-list s { type n; ordered-by user; }
  leaf first { type n; must "not(../a[1]/k = .)"; }
  leaf last { type n; when "../s[last()] != 2"; }
  leaf second { type n; must "not(../s[position() = 2] = .)"; } }
leaf any { type n; must "count(//v) != ."; }""",
    "conditional defaults": """
leaf mode { type n; }
container c {
  leaf d { when "/mode = 1"; type n; default 2; }
  container in { when "/mode != 3"; leaf e { type n; default 1; must "not(/limit = .)"; } }
  choice how { default one;
    case one { leaf f { type n; default 3; } }
    case two { leaf g { type n; } leaf h { type n; default 1; } } } }
leaf limit { type n; }
list l { key k; uses k;
  leaf x { type n; must "not(/c/d = .) and not(/c/f = .) and not(/c/h = .)"; }
  leaf y { type leafref { path "/c/h"; } }
  leaf z { type leafref { path "/c/in/e"; } } }""",
    "when": """
grouping more { leaf u { type n; } container uc { leaf v { type n; } } }
leaf mode { type n; }
container c {
  leaf a { when "not(/mode = 3)"; type n; }
  leaf b { when "../a"; type n; }
  container p { presence p; when "../b or /mode = 2"; leaf q { type n; } }
  uses more { when "not(a = 2)"; }
  choice how { when "not(b = 1)";
    case one { when "not(/mode > 2)"; leaf f { type n; } }
    case two { leaf-list g { type n; } } } }
list l { key k; uses k; leaf t { type n; } }
augment /l { when "t = /c/a or not(t)"; leaf w { type n; } list i { key k; uses k; } }""",
    "leafrefs": """
list a { key k; uses k; leaf v { type n; } leaf-list s { type n; }
  list i { key k; uses k; leaf d { type n; default 1; } }
  leaf own { type leafref { path "../i/d"; } } }
list b { key k; uses k;
  leaf key { type leafref { path "/a/k"; } }
  leaf value { type leafref { path "/a/v"; } }
  leaf-list member { type leafref { path "/a/s"; } }
  leaf inner { type leafref { path "/a[k = current()/../key]/i/k"; } }
  leaf anywhere { type leafref { path "../../a/i/k"; } }
  leaf loose { type leafref { path "/a/k"; require-instance false; } } }""",
    "unions and pointers": """
list a { key k; uses k; leaf v { type n; default 1; } leaf-list s { type n; } }
container c { presence p; leaf v { type n; } }
list b { key k; uses k;
  leaf either { type union { type leafref { path "/a/k"; } type leafref { path "/c/v"; } } }
  leaf or-one { type union { type leafref { path "/a/v"; } type uint8 { range 1; } } }
  leaf pointer { type instance-identifier; } }
leaf loose { type instance-identifier { require-instance false; } }""",
    "unique": """
list g { key k; uses k;
  list a { key k; uses k; unique "x in/y"; unique z;
    leaf x { type n; } leaf z { type n; } container in { leaf y { type n; default 1; } } } }
list b { key k; uses k; unique "p/v"; container p { presence p; leaf v { type n; } } }""",
    "mandatory": """
leaf mode { type n; }
container c {
  leaf need { when "/mode = 1"; type n; mandatory true; }
  container in { when "/mode = 2"; leaf-list few { type n; min-elements 1; max-elements 2; } } }
list l { key k; max-elements 2; uses k; leaf t { type n; }
  choice how { when "t = 1"; mandatory true; leaf x { type n; } leaf y { type n; } }
  choice other {
    case one { leaf p { type n; } leaf q { when "/mode = 3"; type n; mandatory true; } }
    case two { leaf r { type n; } } } }""",
}
# These have only our two checks, since libyang 4.5.5 cannot judge them.
BEYOND_LIBYANG = {
    # It can crash on preceding-sibling.
    "siblings": """
list a { key k; ordered-by user; uses k;
  leaf v { type n; must "not(../preceding-sibling::a/v > .)"; }
  leaf w { type n; when "../following-sibling::a[1]/k != 2"; } }""",
    # It refuses /c/a while /mode has its default, which RFC 7950 section 6.4.1 makes accessible.
    "when over a top-level default": """
leaf mode { type n; default 1; }
container c {
  leaf a { when "/mode < 3"; type n; }
  leaf b { when "../a"; type n; }
  leaf d { when "not(../b) or /mode = 1"; type n; } }""",
    # It crashes on some trees of this model.
    "unique over conditional defaults": """
leaf mode { type n; }
list a { key k; uses k; unique d; unique "p/v";
  leaf d { when "/mode = 1 or ../t = 1"; type n; default 1; } leaf t { type n; }
  container p { presence p; leaf v { type n; default 2; } } }
list b { key k; uses k; leaf to { type leafref { path "/a/d"; } }
  leaf via { when "/mode != 2"; type n; default 1; } must "not(/a[k = current()/via]/t = 3)"; }""",
    # It lets the `when` of /two/f see a default under a false `when`, against section 7.6.1.
    "nested conditions": """
leaf mode { type n; }
list a { key k; uses k; leaf t { type n; }
  container o { when "not(/a[k = current()/../t]/t = 2)";
    container i { when "/mode = 1"; leaf need { type n; mandatory true; } leaf d { type n; default 1; } }
    choice c { when "/mode = 2"; mandatory true; leaf x { type n; } container y { leaf z { type n; } } } } }
choice top { default one;
  container one { must "not(/mode = 3 and /a)"; leaf d { type n; default 2; } }
  container two { leaf e { type n; } leaf f { when "/a/o/i/d = 1"; type n; mandatory true; } } }
leaf-list s { type n; default 1; default 2; }
leaf to { type leafref { path "/s"; } must "string(/one) != 1"; }""",
}
POINTERS = ["/m:a[m:k='{}']", "/m:a[m:k='{}']/m:v", "/m:a[m:k='1']/m:s[.='{}']", "/m:c", "/m:c/m:v"]


def model(name):
    return schema_of(PRELUDE + (MODELS | BEYOND_LIBYANG)[name])


def random_write(rng, schema):
    """XML that sets, moves or removes one node."""
    nodes = [node for node in schema.root.walk() if node.parent and node not in node.parent.keys]
    target, xml = rng.choice(nodes), ""
    for node in reversed(target.lineage):
        attribute = ""
        if node is target and rng.random() < 0.3:
            attribute = "nc:operation='remove'"
        elif node is target and node.user_ordered:
            attribute = f"y:insert='{rng.choice(['first', 'last'])}'"
        if node.type:
            form = rng.choice(POINTERS) if node.type.prefixed else "{}"
            xml = form.format(rng.randint(1, 3))
        keys = "".join(f"<{key.name}>{rng.randint(1, 3)}</{key.name}>" for key in node.keys)
        xml = f"<{node.name} xmlns:m='urn:m' {attribute}>{keys}{xml}</{node.name}>"
    return xml


def random_edit(rng, schema, tree):
    for _ in range(rng.choice([1, 1, 2, 3])):
        tree = edited(random_write(rng, schema), tree, schema=schema)
    return tree


def attempt(check, *arguments):
    try:
        return check(*arguments)
    except RpcError as error:
        return error


def incrementally(schema, index, before, after):
    return attempt(validate_changes, schema, index, before, after, diff(schema.root, before, after))


def built(schema, tree):
    index = Index()
    index.build(schema, tree)
    return index


def contents(index):
    return {
        (name, key): held if isinstance(held, set) else {held}
        for name, table in index._tables.items()
        for key, held in table.items()
    }


def run_chain(schema, seed, steps, refusal):
    """`refusal` judges a whole tree. It gives its reason, or None for a valid one."""
    rng, tree, verdicts = random.Random(seed), EMPTY, []
    index = built(schema, tree)
    for _ in range(steps):
        after = random_edit(rng, schema, tree)
        result = incrementally(schema, index, tree, after)
        settled = attempt(prune_false_when, schema, tree, after, diff(schema.root, tree, after))
        settled = after if isinstance(settled, RpcError) else settled
        valid, reason = not isinstance(result, RpcError), refusal(settled)
        assert valid == (reason is None), "\n".join(
            [str(reason or result), *(write_xml(schema, schema.root, t) for t in (tree, after, settled))]
        )
        verdicts.append(valid)
        if valid:
            assert not diff(schema.root, result.tree, settled)
            assert not diff(schema.root, result.tree, patch(schema.root, tree, result.changes))
            for removed in diff(schema.root, settled, after):
                assert refusal(patch(schema.root, settled, [removed])), f"{removed.path} could have stayed"
            tree = result.tree
            index.update(result.index_update)
            assert contents(index) == contents(built(schema, tree))
    return verdicts


def is_mixed(verdicts):
    return min(verdicts.count(True), verdicts.count(False)) > len(verdicts) // 20


def plain_judge(schema):
    """Every expression on every node, with no index of any kind."""
    return lambda tree: attempt(check_everything, View(schema, defaults=True).root(tree))


@pytest.mark.parametrize("name", MODELS | BEYOND_LIBYANG)
def test_validating_a_change_agrees_with_validating_the_tree(name):
    assert is_mixed(run_chain(model(name), 1, 150 if name in MODELS else 300, plain_judge(model(name))))


def libyang_judge(body):
    ly = pytest.importorskip("oopt_gnpy_libyang", reason="libyang has no wheel for this platform")
    schema, context = schema_of(PRELUDE + body), ly.Context(None, ly.ContextOptions.NoYangLibrary)
    context.parse_module(module("m", PRELUDE + body).text, ly.SchemaFormat.YANG)

    def refusal(tree):
        xml, reason = write_xml(schema, schema.root, tree), None
        try:
            context.parse_data(xml, ly.DataFormat.XML, ly.ParseOptions.Strict, ly.ValidationOptions.NoState)
        except ly.Error as error:
            reason = f"{error} {[found.message for found in context.errors()]}"
            context.clean_all_errors()
        ours = attempt(validate_tree, schema, tree)
        assert (ours is None) == (reason is None), f"{ours or reason}\n{xml}"
        return reason

    return refusal


@pytest.mark.parametrize("name", MODELS)
def test_both_checks_agree_with_libyang(name):
    assert is_mixed(run_chain(model(name), 2, examples(150, 300), libyang_judge(MODELS[name])))
