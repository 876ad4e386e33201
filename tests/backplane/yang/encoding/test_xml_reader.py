import pytest

from backplane.errors import RpcError
from tests.backplane.yang.bench import edited, plain

TAGS = "<tag>a</tag><tag>b</tag><tag>c</tag>"
ITEM = "<box><item><id>1</id><n>5</n></item></box>"


@pytest.mark.parametrize(
    ("start", "edit", "expected"),
    [
        ("<word>a</word>", "<size>01</size>", {"word": "a", "size": 1}),
        ("<size>1</size>", "<size nc:operation='delete'/>", {}),
        ("", "<size nc:operation='remove'/><box/>", {}),
        ("", "<lamp nc:operation='create'/>", {"lamp": {}}),
        ("<lamp><watts>1</watts></lamp>", "<lamp><watts nc:operation='delete'/></lamp>", {"lamp": {}}),
        (ITEM, "<box><item nc:operation='replace'><id>1</id></item></box>", {"box": {"item": [{"id": "1"}]}}),
        (ITEM, "<box><item nc:operation='delete'><id>1</id></item></box>", {}),
        (ITEM, "<box nc:operation='replace'/>", {}),
        ("<a>1</a>", "<b>2</b>", {"b": "2"}),
        ("<b>1</b>", "<deep><d>2</d></deep>", {"deep": {"d": "2"}}),
        ("<b>1</b>", "<deep/><c nc:operation='remove'/>", {"b": "1"}),
        ("<c>1</c><deep><d>2</d></deep>", "<a>3</a>", {"a": "3"}),
        ("", "<pet xmlns:z='urn:x'>z:dog</pet>", {"pet": "x:dog"}),
        ("", "<pet xmlns:x='urn:m'>x:cat</pet>", {"pet": "m:cat"}),
        ("", "<pet>cat</pet>", {"pet": "m:cat"}),
        ("<size>1</size>", "<size wd:default='true'>7</size>", {}),
        ("", "<size wd:default='true' nc:operation='create'>7</size>", {}),
    ],
)
def test_an_edit_gives_the_tree_that_the_rfcs_describe(start, edit, expected):
    assert plain(edited(edit, edited(start))) == expected


@pytest.mark.parametrize(
    ("edit", "order"),
    [
        ("<tag>a</tag><tag>d</tag><tag>d</tag>", "abcd"),
        ("<tag nc:operation='remove'>a</tag>" * 2, "bc"),
        ("<tag nc:operation='delete'>a</tag><tag nc:operation='create'>a</tag>", "bca"),
        ("<tag y:insert='first'>d</tag><tag y:insert='first'>c</tag><tag>e</tag>", "cdabe"),
        ("<tag y:insert='last'>a</tag>", "bca"),
        ("<tag y:insert='after' y:value='b'>a</tag><tag nc:operation='delete'>b</tag>", "ac"),
        ("<tag y:insert='before' y:value='b'>d</tag>", "adbc"),
    ],
)
def test_entries_take_the_order_that_the_user_gives(edit, order):
    assert plain(edited(edit, edited(TAGS))) == {"tag": list(order)}


def test_an_entry_is_inserted_by_a_key_with_a_quote():
    start = edited("<box><item><id>it's</id></item></box>")
    edit = """<box><item y:insert="before" y:key='[id="it&apos;s"]'><id>z</id></item></box>"""
    assert plain(edited(edit, start)) == {"box": {"item": [{"id": "z"}, {"id": "it's"}]}}


def test_the_default_operation_replaces_everything_or_touches_nothing():
    start = edited(ITEM + "<word>a</word>")
    assert plain(edited("<size>1</size>", start, "replace")) == {"size": 1}
    edit = "<word>b</word><box><item><id>1</id><n nc:operation='delete'/></item></box>"
    assert plain(edited(edit, start, "none")) == {"word": "a", "box": {"item": [{"id": "1"}]}}
    with pytest.raises(RpcError) as caught:
        edited("<box><item><id>2</id></item></box>", start, "none")
    assert caught.value.tag == "data-missing"


@pytest.mark.parametrize(
    ("edit", "tag", "path"),
    [
        ("<tag nc:operation='create'>a</tag>", "data-exists", "/tag[.='a']"),
        ("<tag nc:operation='delete'>a</tag>" * 2, "data-missing", "/tag[.='a']"),
        ("<lamp nc:operation='delete'/>", "data-missing", "/lamp"),
        ("<word nc:operation='none'/>", "bad-attribute", "/word"),
        ("<word y:insert='first'/>", "unknown-attribute", "/word"),
        ("<tag y:insert='after'>d</tag>", "missing-attribute", "/tag[.='d']"),
        ("<tag y:insert='after' y:value='d'>d</tag>", "bad-attribute", "/tag[.='d']"),
        ("<tag y:insert=''>d</tag>", "bad-attribute", "/tag[.='d']"),
        ("<box><item><n>1</n></item></box>", "missing-element", "/box/item"),
        ("<box><item><id>1</id><id>2</id></item></box>", "bad-element", "/box/item"),
        ("<box><item><id nc:operation='delete'>1</id></item></box>", "bad-attribute", "/box/item[id='1']/id"),
        ("<box><item><id>1</id><n>x</n></item></box>", "invalid-value", "/box/item[id='1']/n"),
        ("<lamp><watts>1</watts>stray</lamp>", "bad-element", "/lamp"),
        ("<a>1</a><b>1</b>", "bad-element", "/b"),
        ("<b>1</b><c>1</c>", "bad-element", "/c"),
        ("<seen>1</seen>", "unknown-element", "/seen"),
        ("<box><no/></box>", "unknown-element", "/box"),
        ("<box><item xmlns='urn:no'/></box>", "unknown-namespace", "/box"),
    ],
)
def test_a_bad_edit_is_refused_with_its_tag_and_path(edit, tag, path):
    with pytest.raises(RpcError) as caught:
        edited(edit, edited(TAGS + ITEM))
    assert (caught.value.tag, str(caught.value.path)) == (tag, path)
