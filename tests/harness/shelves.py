"""Mounting servers as shelves, and addressing what is on them."""

from tests.harness.chassis import REPOSITORY
from tests.harness.wire import Wire

PORTS_MODEL = REPOSITORY / "tests/harness/example-ports.yang"


def on(shelf, content, attributes=""):
    entry = f"<shelf><name>{shelf}</name><root {attributes}>{content}</root></shelf>"
    return f'<shelves xmlns="urn:cardcage:yang:shelves">{entry}</shelves>'


def act(wire, shelf, content):
    return wire.rpc(f'<action xmlns="urn:ietf:params:xml:ns:yang:1">{on(shelf, content)}</action>')


def texts(data, name):
    return [element.text for element in data.iter(f"{{*}}{name}")]


def mount_chassis(outer, name, inner, **options):
    netconf = inner.endpoints["netconf"]
    login = ["--proxy", f"admin@127.0.0.1:{netconf['port']}", "--proxy-key", netconf["key"]]
    return outer.card(
        name, *login, "--proxy-host-key", inner.directory / "host_key.pub", "--mount", **options
    )


def mount_netconfd(outer, name, peer, **options):
    """Gives a direct session with it."""
    login = ["--proxy", f"{peer.user}@127.0.0.1:{peer.port}", "--proxy-key", peer.key]
    outer.card(name, *login, "--proxy-host-key", peer.host_key, "--mount", **options)
    return Wire.ssh("127.0.0.1", peer.port, peer.user, peer.key).greet("urn:ietf:params:netconf:base:1.0")
