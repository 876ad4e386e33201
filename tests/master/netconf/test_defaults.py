import pytest
from lxml import etree

from tests.harness import Refusal

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m;
  container top {
    list port { key name; leaf name { type string; } leaf mtu { type uint16; default 1500; } }
    leaf-list tag { type uint8; default 1; default 2; }
    container inner { leaf level { type uint8; default 3; } }
    container flag { presence "on"; leaf size { type uint8; default 4; } }
    container off { presence "on"; leaf never { type uint8; default 5; } }
    choice way { default near;
      leaf near { type uint8; default 6; } leaf far { type uint8; default 7; } }
    leaf hidden { when "../off"; type uint8; default 8; }
    leaf health { config false; type string; default good; }
  }
}"""
START = """<top xmlns="urn:m" nc:operation="replace"><port><name>a</name></port>
  <port><name>b</name><mtu>1500</mtu></port><port><name>c</name><mtu>9000</mtu></port><flag/></top>"""
PARAMETER = "urn:ietf:params:xml:ns:yang:ietf-netconf-with-defaults"
WD = "urn:ietf:params:xml:ns:netconf:default:1.0"
ALL = "name=a mtu=1500* name=b mtu=1500 name=c mtu=9000 tag=1* tag=2* level=3* size=4* near=6*"


@pytest.fixture(scope="module")
def session(shared_chassis):
    (shared_chassis.root / "m.yang").write_text(MODEL)
    shared_chassis.master("--module", "m.yang")
    return shared_chassis.connect()


@pytest.fixture
def client(session):
    session.edit(START)
    return session


def mode(name):
    return f'<with-defaults xmlns="{PARAMETER}">{name}</with-defaults>'


def leaves(data):
    """A star marks what is tagged as a default."""
    return " ".join(
        f"{etree.QName(e).localname}={e.text or ''}{'*' if e.get(f'{{{WD}}}default') == 'true' else ''}"
        for e in data.iterdescendants()
        if not len(e)
    )


@pytest.mark.parametrize("selection", [None, "/top", '<top xmlns="urn:m"/>'])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "name=a name=b mtu=1500 name=c mtu=9000 flag="),
        (mode("explicit"), "name=a name=b mtu=1500 name=c mtu=9000 flag="),
        (mode("trim"), "name=a name=b name=c mtu=9000 flag="),
        (mode("report-all"), ALL.replace("*", "")),
        (mode("report-all-tagged"), ALL),
    ],
    ids=["none", "explicit", "trim", "all", "tagged"],
)
def test_each_mode_reports_its_defaults(client, selection, options, expected):
    assert leaves(client.get_config(selection, options=options).find("{urn:m}top")) == expected


@pytest.mark.parametrize(
    "selection", ["/top/port[mtu=1500]", '<top xmlns="urn:m"><port><mtu>1500</mtu></port></top>']
)
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("explicit", "name=b mtu=1500"),
        ("trim", ""),
        ("report-all", "name=a mtu=1500 name=b mtu=1500"),
        ("report-all-tagged", "name=a mtu=1500* name=b mtu=1500"),
    ],
)
def test_a_filter_sees_what_the_mode_reports(client, selection, name, expected):
    assert leaves(client.get_config(selection, options=mode(name))) == expected


def test_a_default_of_state_is_in_get_but_not_in_get_config(client):
    assert leaves(client.get("/top/health", mode("report-all"))) == "health=good"
    assert leaves(client.get_config("/top/health", options=mode("report-all"))) == ""


def test_an_unknown_mode_is_refused(client):
    with pytest.raises(Refusal, match="invalid-value"):
        client.get(options=mode("most"))


def port(name, attributes, mtu=1500):
    entry = f"<port><name>{name}</name><mtu {attributes}>{mtu}</mtu></port>"
    return f'<top xmlns="urn:m" xmlns:wd="{WD}">{entry}</top>'


def test_only_a_value_that_was_set_exists_for_create_and_delete(client):
    with pytest.raises(Refusal, match="data-missing"):
        client.edit(port("a", 'nc:operation="delete"'))
    client.edit(port("a", 'nc:operation="create"'))
    with pytest.raises(Refusal, match="data-exists"):
        client.edit(port("a", 'nc:operation="create"'))


def test_the_default_attribute_returns_a_leaf_to_its_default(client):
    with pytest.raises(Refusal, match="invalid-value"):
        client.edit(port("c", 'wd:default="true"', 9000))
    client.edit(port("c", 'wd:default="true"'))
    assert leaves(client.get_config("/top/port[name='c']")) == "name=c"


def test_a_tagged_reply_written_back_changes_nothing(client):
    before = leaves(client.get_config("/top"))
    client.edit(etree.tostring(client.get_config("/top", options=mode("report-all-tagged"))[0]).decode())
    assert leaves(client.get_config("/top")) == before


def test_a_copy_between_datastores_ignores_the_mode(shared_chassis, client):
    added = shared_chassis.run("user", "add", "ann", "--password", "--role", "admin", input="a long secret\n")
    assert added.returncode == 0, added.stderr
    ann = shared_chassis.connect(user="ann", password="a long secret")
    before = leaves(client.get_config("/top"))
    ann.rpc(
        f"<copy-config><target><running/></target><source><candidate/></source>{mode('trim')}</copy-config>"
    )
    assert leaves(client.get_config("/top")) == before
