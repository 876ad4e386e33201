import pytest

from tests.harness.small_model import refusal

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  identity kind; identity fast { base kind; } identity slow { base kind; }
  container top {
    list port { key name; ordered-by user;
      leaf name { type string; }
      leaf kind { type identityref { base kind; } }
      leaf mtu { type uint16; }
      list unit { key id; leaf id { type uint8; } leaf note { type string; } }
    }
  }
}"""
QUOTED = "b/'\""
DATA = f"""<top xmlns="urn:m">
  <port><name>a</name><kind>fast</kind><mtu>10</mtu>
    <unit><id>1</id><note>x</note></unit><unit><id>2</id><note>y</note></unit></port>
  <port><name>{QUOTED}</name><kind>slow</kind><mtu>20</mtu></port></top>"""
A, B = "a fast 10 1 x 2 y", f"{QUOTED} slow 20"


@pytest.fixture(scope="module")
def client(master):
    client = master.connect()
    client.edit(DATA)
    return client


def values(data):
    """One string for each port."""
    assert len(data) <= 1
    return [" ".join(text.rpartition(":")[2] for text in port.itertext()) for port in data.iterfind("*/*")]


def ports(*contents):
    return f'<top xmlns="urn:m">{"".join(f"<port>{content}</port>" for content in contents)}</top>'


CASES = {
    "content match alone": (ports("<mtu>10</mtu>"), [A]),
    "content match after a selection": (ports("<kind/><mtu>20</mtu>"), [B]),
    "content matches must all hold": (ports("<name>a</name><mtu>20</mtu>"), []),
    "another spelling": (ports("<mtu> +010 </mtu>"), [A]),
    "a value outside the type": (ports("<mtu>x</mtu>"), []),
    "an identity under any prefix": (ports('<kind xmlns:z="urn:m">z:slow</kind>'), [B]),
    "an identity of another namespace": (ports('<kind xmlns:m="urn:other">m:slow</kind>'), []),
    "a key with both quotes": (ports(f"<name>{QUOTED}</name>"), [B]),
    "white space is a selection": (ports("<mtu> </mtu>"), ["a 10", f"{QUOTED} 20"]),
    "nested lists keep their keys": (ports("<unit><note/></unit>"), ["a 1 x 2 y"]),
    "nested entries come together": (
        ports("<unit><id>1</id></unit>", "<unit><id>02</id></unit>"),
        ["a 1 x 2 y"],
    ),
    "overlapping": (ports("<name>a</name><mtu/>") + ports("<name>a</name>"), [A]),
    "the user's order is kept": (ports("<mtu>20</mtu>", "<name>a</name>"), [A, B]),
    "no namespace": ('<top xmlns=""/>', [A, B]),
    "inherited namespace": ("<top/>", [A, B]),
    "wrong namespace": ('<top xmlns="urn:other"/>', []),
    "attribute match": ('<top xmlns="urn:m" colour="red"/>', []),
    "empty": ("", []),
    "xpath without prefixes": ("/top/port[name='a']", [A]),
    "xpath with the module's prefix": ("/m:top/m:port[m:mtu > 15]", [B]),
    "xpath to nested leaves": ("//note[. = 'y']", ["a 2 y"]),
    "xpath union": ("/top/port[1]/mtu | /top/port[1]", [A]),
    "xpath upwards": ("/top/port/unit[id = 2]/../mtu/text()", ["a 10"]),
    "xpath on an identity": ("/top/port[kind = 'm:slow']", [B]),
    "xpath to nothing": ("/top/absent", []),
}


@pytest.mark.parametrize("operation", ["get", "get_config"])
@pytest.mark.parametrize("case", CASES)
def test_a_filter_selects(client, operation, case):
    selection, expected = CASES[case]
    assert values(getattr(client, operation)(selection)) == expected


def test_a_filter_without_a_type_is_a_subtree(client):
    assert values(client.rpc(f"<get><filter>{ports('<mtu>20</mtu>')}</filter></get>")[0]) == [B]


def test_the_prefix_of_an_identity_is_declared_in_the_reply(client):
    kind = client.get(ports("<kind/>")).find(".//{urn:m}kind")
    assert kind.nsmap[kind.text.rpartition(":")[0] or None] == "urn:m"


@pytest.mark.parametrize(
    ("attributes", "tag"),
    [
        ('type="regex"', "bad-attribute"),
        ('type="xpath"', "missing-attribute"),
        ('type="xpath" select="/top["', "invalid-value"),
        ('type="xpath" select="count(/top)"', "invalid-value"),
        ('type="xpath" select="/undeclared:top"', "invalid-value"),
        pytest.param(f'type="xpath" select="{"(" * 2000}/top{")" * 2000}"', "invalid-value", id="deep"),
    ],
)
def test_a_bad_filter_is_refused(client, attributes, tag):
    assert refusal(client.rpc, f"<get><filter {attributes}/></get>").tag == tag
