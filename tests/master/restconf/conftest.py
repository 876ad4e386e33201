import pytest

from tests.harness import Chassis

MODEL = """module m { yang-version 1.1; namespace "urn:m"; prefix m; revision 2026-01-01;
  identity colour; identity red { base colour; }
  container top {
    list port { key name;
      leaf name { type string; }
      leaf mtu { type uint16; default 1500; }
      leaf note { type string; }
      leaf frames { type uint64; config false; }
      action reset { input { leaf delay { type uint8; default 3; } } output { leaf report { type string; } } }
      notification was-reset { leaf delay { type uint8; } }
    }
  }
  container site {
    leaf motto { type string; must ". != 'never'"; }
    leaf paint { type identityref { base colour; } }
    container lamp { presence "on"; leaf watts { type uint8; } }
    list rule { key "a b"; ordered-by user;
      leaf a { type string; } leaf b { type string; } leaf n { type int8; } }
    leaf-list tag { type string; ordered-by user; }
    list slot { key id; leaf id { type union { type uint8; type string; } } }
    list shade { key of; leaf of { type identityref { base colour; } } }
    list row { key id; leaf id { type uint32; } leaf text { type string; } }
  }
  rpc probe { input { leaf times { type uint8; mandatory true; } } output { leaf-list by { type string; } } }
  rpc quiet;
}"""
MODULE = """import time
from subagent import Module, Refused

def create(card):
    port = f"{card.name}/1"
    m = Module("m", yang="m.yang", owns=f"/top/port[starts-with(name,'{card.name}/')]",
               initial={"top": {"port": [{"name": port}]}})
    m.state(lambda: {"top": {"port": [{"name": port, "frames": 7}]}})
    m.rpc("probe")(lambda given: {"by": [card.name] * given["times"]})
    m.rpc("quiet")(lambda given: None)

    @m.check
    def check(changes):
        for change in changes:
            if change.path.name == "mtu" and (change.after or 0) > 9000:
                raise Refused("too large", change.path)
            if change.after == "slowly":
                time.sleep(0.3)

    @m.action("reset")
    def reset(path, given):
        m.notify("was-reset", given, at=path)
        return {"report": f"{path.keys['name']} {given['delay']}"}

    return m
"""


@pytest.fixture(scope="package")
def served(tmp_path_factory):
    """The cards a and b, which own a port each, and a user who may only read."""
    with Chassis(tmp_path_factory.mktemp("restconf")) as chassis:
        (chassis.root / "m.yang").write_text(MODEL)
        (chassis.root / "card.py").write_text(MODULE)
        chassis.master("--restconf", "--module", "m.yang")
        for name in "ab":
            chassis.card(name, "--load", "card.py", wait=False)
        assert chassis.run("user", "add", "kim", "--password", input="sesame\n").returncode == 0
        for name in "ab":
            chassis.await_state(name, "in-sync")
        yield chassis


@pytest.fixture
def rest(served):
    """The admin's client, on the configuration that the cards began with."""
    client = served.restconf()
    ports = {"m:top": {"port": [{"name": "a/1"}, {"name": "b/1"}]}}
    # Ports that stayed would keep their order, which is that in which the cards happened to join.
    assert client.patch("", ("remove", "/m:site"), ("remove", "/m:top")).status == 200
    assert client.patch("", ("replace", "/m:top", ports)).status == 200
    yield client
    client.close()
