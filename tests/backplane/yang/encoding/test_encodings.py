import pytest

from backplane.errors import RpcError
from backplane.yang.data.entries import PAGE
from backplane.yang.encoding.json_codec import from_json, to_python
from backplane.yang.encoding.xml_reader import read_xml
from backplane.yang.encoding.xml_writer import write_xml
from backplane.yang.path import literal
from tests.backplane.yang.bench import ROOT, SCHEMA, config, edited, plain

AWKWARD = " a'b\"c\r\n<&]]> "


@pytest.mark.parametrize(
    "data",
    [
        {"word": AWKWARD, "tag": ["", AWKWARD], "lamp": {}, "pet": "x:dog"},
        {
            "box": {"item": [{"id": AWKWARD, "x:id": "y"}]},
            "pointer": f"/m:box/item[id={literal(AWKWARD)}]/x:id",
        },
        {"box": {"item": [{"id": str(n), "more": {"note": "n"}} for n in range(2 * PAGE + 1)]}},
        {"seen": ["a", "a", "b"]},
        {"blob": {}},
        {"blob": {"p": ["1", "2"], "x:q": {"r": "\r"}}},
    ],
)
def test_data_survives_json_and_xml(data):
    tree = from_json(SCHEMA, ROOT, data)
    xml = write_xml(SCHEMA, ROOT, tree)
    assert write_xml(SCHEMA, ROOT, tree) == xml  # now from the entries' caches
    assert plain(read_xml(SCHEMA, ROOT, config(xml))) == data


def test_keys_are_written_first():
    tree = edited("<box><item><n>1</n><id>a</id></item></box>")
    assert write_xml(SCHEMA, ROOT, tree) == '<box xmlns="urn:m"><item><id>a</id><n>1</n></item></box>'
    assert to_python(ROOT, tree) == {"box": {"item": [{"id": "a", "n": 1}]}}


@pytest.mark.parametrize(
    "data", [[], {"no": 1}, {"tag": "a"}, {"tag": ["a", "a"]}, {"box": {"item": [{}]}}, {"blob": {"<": 1}}]
)
def test_json_of_the_wrong_shape_is_refused(data):
    with pytest.raises(RpcError):
        from_json(SCHEMA, ROOT, data)
