"""A change to a long list visits what one to a short list does. That is counted, not timed."""

import gc

import pytest

from backplane.errors import RpcError
from backplane.yang.data.changes import diff
from backplane.yang.data.cursor import Allowance, TooMuchWork, View
from backplane.yang.validation.constraints import constraints_of
from backplane.yang.validation.costs import scanning
from backplane.yang.validation.incremental import validate_changes
from backplane.yang.validation.index import Index
from tests.backplane.yang.bench import compiled, edited, module, schema_of
from tests.backplane.yang.validation.test_oracle import is_mixed, plain_judge, run_chain

MODEL = """
list a {{ key k; leaf k {{ type string; }} leaf tag {{ type string; }} leaf-list s {{ type string; }}
  leaf kind {{ type string; default eth; }} leaf number {{ type uint32; }}
  leaf next {{ type leafref {{ path "/a/k"; }} }}
  list i {{ key k; leaf k {{ type uint8; }} leaf tag {{ type string; }} leaf up {{ type boolean; }} }} }}
list b {{ key k; leaf k {{ type string; }} leaf to {{ type leafref {{ path "/a/k"; }} }}
  leaf by-tag {{ type leafref {{ path "/a/i/tag"; }} }} leaf unit {{ type uint8; }}
  leaf x {{ type string; {} }} }}"""
INDEXED = [
    "count(/b[x = current()]) < 2 and /a[k = current()]/i[k = 0]/up = 'true'",
    "/a[tag = current()]/i[k = 0]/up = 'true'",
    "/a/i[tag = current()]/up = 'true'",
    "/a[kind = 'eth']/i[tag = current()]/up = 'true'",
    "/a[s = current()]/i[k = 0]/up = 'true'",
    "/a[i/tag = current()]/i[k = 0]/up = 'true'",
    "/a/i[up = 'true']/tag = .",
    "/a[k = substring-before(concat(current(), '.0'), '.')]/i[k = current()/../unit]/up = 'true'",
    "/a[number = current() + 0]/i[k = 0]/up = 'true'",
    "/a[kind != 'lag' and k = /b[k = current()]/to]/i[k = 0]/up = 'true'",
    "deref(../to)/../i[k = current()/../unit]/up = 'true'",
    "deref(../by-tag)/../up = 'true'",
    "deref(deref(../to)/../next)/../i[k = 0]/up = 'true'",
]


def item(n):
    a = f"<k>{n}</k><tag>{n}</tag><number>{n}</number><next>{n}</next><s>{n}</s>"
    b = f"<k>{n}</k><to>{n}</to><by-tag>{n}</by-tag><unit>0</unit><x>{n}</x>"
    return f"<a>{a}<i><k>0</k><tag>{n}</tag><up>true</up></i></a><b>{b}</b>"


def validated(schema, size, edit, allowance):
    before, index = edited("".join(map(item, range(size))), schema=schema), Index()
    index.build(schema, before)
    after = edited(edit, before, schema=schema)
    return validate_changes(schema, index, before, after, diff(schema.root, before, after), allowance)


@pytest.mark.parametrize("must", INDEXED)
def test_a_join_is_followed_both_ways_with_no_scan(must):
    schema = schema_of(MODEL.format(f'must "{must}";'))
    assert not list(scanning(schema))
    few, many = (validated(schema, size, item(999), Allowance(100)) for size in (10, 120))
    assert few.footprint.reads == many.footprint.reads
    with pytest.raises(RpcError, match=r"/b\[k='7'\]/x breaks"):
        validated(schema, 120, "<a><k>7</k><i><k>0</k><up>false</up></i></a>", Allowance(100))


def test_a_condition_joins_as_a_must_does():
    schema = schema_of(MODEL.format("when \"/a/i[tag = current()/../k]/up = 'true'\";"))
    result = validated(schema, 120, "<a><k>7</k><i><k>0</k><up>false</up></i></a>", Allowance(100))
    assert [str(change.path) for change in result.changes if change.after is None] == ["/b[k='7']/x"]


@pytest.mark.parametrize(
    ("must", "edit"),
    [
        # What a predicate reads in one entry of `i` matters to those that look for another.
        ("/a[not(i/up = 'false')]/i[tag = current()]", "<i><k>1</k><up>false</up></i>"),
        # Many texts equal a number, so these are filed under no one text.
        ("/a[tag = number(current())]", "<tag>07.5</tag>"),
    ],
)
def test_a_join_that_only_looks_narrow_misses_no_instance(must, edit):
    with pytest.raises(RpcError, match=r"/b\[k='7'\]/x breaks"):
        validated(schema_of(MODEL.format(f'must "{must}";')), 10, f"<a><k>7</k>{edit}</a>", None)


def test_a_validation_leaves_no_cycle_that_would_keep_old_trees():
    schema = schema_of(MODEL.format(f'must "{INDEXED[1]}";'))
    gc.disable()
    try:
        validated(schema, 10, item(999), None)
        views = [kept for kept in gc.get_objects() if type(kept) is View and kept.schema is schema]
    finally:
        gc.enable()
    assert not views


def test_a_whole_list_is_counted_without_visiting_it():
    schema = schema_of(
        MODEL.format("") + 'leaf most { type uint8; default 120; must "/a and count(/a) <= ."; }'
    )
    assert not list(scanning(schema))
    with pytest.raises(RpcError, match="/most breaks"):
        validated(schema, 120, item(999), Allowance(100))


@pytest.mark.parametrize(
    ("statement", "scanned"),
    [
        ('must "/a[contains(tag, current())]";', "/m:a, /m:b"),
        ('must "/a[tag = current() or k = current()]";', "/m:a, /m:b"),
        ('must "count(/a) > 0";', "/m:b"),
        ('when "sum(/a/number) > 0";', "/m:a, /m:b"),
    ],
)
def test_what_scans_is_named_and_uses_an_allowance_up(statement, scanned):
    schema = schema_of(MODEL.format(statement))
    assert list(scanning(schema)) == [f"/m:b/m:x: {statement[:-1]} may go through all of {scanned}"]
    with pytest.raises(TooMuchWork):
        validated(schema, 120, item(999), Allowance(100))


SHARED = """
list a {{ key k; leaf k {{ type string; }} leaf kind {{ type string; default eth; }} leaf n {{ type uint8; }}
  leaf d {{ type decimal64 {{ fraction-digits 1; }} }} list i {{ key k; leaf k {{ type string; }} }} }}
list big {{ key k; leaf k {{ type string; }}
  list i {{ key k; leaf k {{ type string; }} leaf t {{ type string; }} }} }}
list b {{ key k; leaf k {{ type string; }} leaf-list in {{ type string; default p; default q; }}
  leaf x {{ {} }} }}"""


@pytest.mark.parametrize(
    "statement",
    [
        'type leafref { path "/a/i/k"; }',
        "type string; must \"/a[kind = 'eth']\";",
        "type string; must \"/a[kind = 'eth']/i/k\";",
        "type string; must \"/a/kind = 'eth'\";",
        'type string; must "not(/a[n = current() + 1000])";',
        'type string; must "not(/a[n = current() + 0.5] or /a[d = current() + 0.5])";',
        "type string; must \"/big[k = 'p'][i]\";",
        'type string; must "count(/big[k = current()/../in]/i[t = current()]) = 2";',
    ],
)
def test_one_more_referrer_costs_little_however_many_entries_would_do(statement):
    schema, index = schema_of(SHARED.format(statement)), Index()
    inner = "".join(f"<i><k>{n}</k><t>{n}</t></i>" for n in range(30))
    entries = "".join(f"<a><k>{n}</k><n>{n}</n><i><k>0</k></i></a>" for n in range(30))
    before = edited(f"{entries}<big><k>p</k>{inner}</big><big><k>q</k>{inner}</big>", schema=schema)
    index.build(schema, before)
    after = edited("<a><k>new</k><i><k>0</k></i></a><b><k>1</k><x>0</x></b>", before, schema=schema)
    changes = diff(schema.root, before, after)
    assert validate_changes(schema, index, before, after, changes, Allowance(10)).changes == changes


@pytest.mark.parametrize(
    "must", ["/a[tag = number(current())]", "/a[k = 1 + current()]", "/a/tag = current() + 1"]
)
def test_a_number_that_is_looked_for_among_strings_is_named(must):
    assert list(scanning(schema_of(MODEL.format(f'must "{must}";'))))


@pytest.mark.parametrize("path", ["/a[k = 1]", "/a[v = 1]", "/a/v = current() + 0"])
@pytest.mark.parametrize(
    "other", ["string;", "decimal64 { fraction-digits 1; }", "enumeration { enum 1.0; }"]
)
def test_a_number_equals_its_spelling_in_any_member_of_a_union(other, path):
    schema = schema_of(f"""typedef u {{ type union {{ type uint8; type {other} }} }}
        list a {{ key k; leaf k {{ type u; }} leaf v {{ type u; }} }}
        list b {{ key k; leaf k {{ type uint8; must "not({path})"; }} }}""")
    before = edited("<b><k>1</k></b>", schema=schema)
    after = edited("<a><k>1.0</k><v>1.0</v></a>", before, schema=schema)
    with pytest.raises(RpcError, match="breaks"):
        validate_changes(schema, Index(), before, after, diff(schema.root, before, after))


def test_one_string_names_another_identity_in_each_module():
    must = "must \"not(/m:a[m:pet = 'cat'][m:k = current()/m:k])\";"
    main = f"""identity pet; identity cat {{ base pet; }}
        list a {{ key k; leaf k {{ type uint8; }} leaf pet {{ type identityref {{ base pet; }} }} }}
        list b {{ key k; leaf k {{ type uint8; }} {must} }}"""
    other = f"""import m {{ prefix m; }} identity cat {{ base m:pet; }}
        deviation /m:b {{ deviate add {{ {must} }} }}"""
    schema = compiled(module("m", main), module("x", other))
    before = edited("<b><k>1</k></b>", schema=schema)
    for owner in "mx":
        after = edited(f"<a><k>1</k><pet xmlns:o='urn:{owner}'>o:cat</pet></a>", before, schema=schema)
        with pytest.raises(RpcError, match="breaks"):
            validate_changes(schema, Index(), before, after, diff(schema.root, before, after))


def test_defaults_that_all_join_on_each_other_are_analysed_within_a_bound():
    def leaf(n):
        earlier = "".join(f" or /a[k = current()/../to]/d{other}" for other in range(n))
        return f'leaf d{n} {{ type uint8; default 1; when "../to = 1{earlier}"; }}'

    leaves = "".join(map(leaf, range(10)))
    schema = schema_of(f"list a {{ key k; leaf k {{ type uint8; }} leaf to {{ type uint8; }} {leaves} }}")
    assert max(len(check.reads) for check in constraints_of(schema).checks) < 300
    assert is_mixed(run_chain(schema, 1, 40, plain_judge(schema)))
