"""A lean NETCONF peer that shares no code with the product."""

import itertools
import re
import socket
from collections import deque
from contextlib import suppress

import paramiko
from lxml import etree

NETCONF = "urn:ietf:params:xml:ns:netconf:base:1.0"
BASE_1_0 = "urn:ietf:params:netconf:base:1.0"
BASE_1_1 = "urn:ietf:params:netconf:base:1.1"
SUB_AGENT = "urn:ietf:params:netconf:capability:subagent:1.0"
PATIENCE = 60


def dial(host, port):
    connection = socket.create_connection((host, port), PATIENCE)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def receive_some(connection):
    """EOFError once the peer has gone, however it went."""
    with suppress(ConnectionError):
        if data := connection.recv(1 << 20):
            return data
    raise EOFError


class Refusal(Exception):
    """An rpc-error."""

    def __init__(self, reply):
        self.reply = reply
        self.error = reply.find("{*}rpc-error")
        self.tag, self.app_tag, self.path, self.message = (
            self.error.findtext(f"{{*}}error-{name}") for name in ("tag", "app-tag", "path", "message")
        )
        self.info = {
            etree.QName(item).localname: item.text for item in self.error.iterfind("{*}error-info/*")
        }
        super().__init__(f"{self.tag}: {self.message}")


class Wire:
    """One session, over anything with a socket's `sendall` and `recv`. A closed one raises EOFError."""

    def __init__(self, connection, transport=None):
        self.connection, self.transport = connection, transport
        self.connection.settimeout(PATIENCE)
        self.buffer = bytearray()
        self.chunked = False
        self.numbers = itertools.count(1)
        self.unasked = deque()  # what came while a reply was awaited

    @classmethod
    def ssh(cls, host, port, user, key=None, password=None):
        transport = paramiko.Transport(dial(host, port))
        try:
            transport.connect(username=user, password=password, pkey=key and paramiko.PKey.from_path(key))
            channel = transport.open_session()
            channel.invoke_subsystem("netconf")
        except Exception:
            transport.close()
            raise
        return cls(channel, transport)

    @classmethod
    def unix(cls, path):
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(path))
        return cls(connection)

    def greet(self, *capabilities):
        capabilities = capabilities or (BASE_1_0, BASE_1_1)
        listed = "".join(f"<capability>{uri}</capability>" for uri in capabilities)
        self.send(f'<hello xmlns="{NETCONF}"><capabilities>{listed}</capabilities></hello>')
        hello = self.receive()
        self.capabilities = [capability.text for capability in hello.iter("{*}capability")]
        self.session_id = hello.findtext("{*}session-id")
        self.chunked = BASE_1_1 in capabilities
        return self

    def send(self, message):
        data = message.encode() if isinstance(message, str) else message
        self.connection.sendall(b"\n#%d\n%b\n##\n" % (len(data), data) if self.chunked else data + b"]]>]]>")

    def _fill(self):
        self.buffer += receive_some(self.connection)

    def _take(self, size):
        while len(self.buffer) < size:
            self._fill()
        taken = bytes(self.buffer[:size])
        del self.buffer[:size]
        return taken

    def receive_bytes(self):
        if not self.chunked:
            while b"]]>]]>" not in self.buffer:
                self._fill()
            return self._take(self.buffer.index(b"]]>]]>") + 6)[:-6]
        chunks = []
        while True:
            while not (header := re.match(rb"\n#(#|[1-9][0-9]*)\n", bytes(self.buffer[:16]))):
                assert len(self.buffer) < 16, f"bad chunk header {self.buffer[:16]}"
                self._fill()
            self._take(header.end())
            if header[1] == b"#":
                return b"".join(chunks)
            chunks.append(self._take(int(header[1])))

    def receive(self):
        return etree.fromstring(self.receive_bytes(), etree.XMLParser(huge_tree=True))

    def next_unasked(self):
        """The next notification or, for a sub-agent, request."""
        return self.unasked.popleft() if self.unasked else self.receive()

    def ask(self, operation, message_id=None):
        self.send(f'<rpc xmlns="{NETCONF}" message-id="{message_id or next(self.numbers)}">{operation}</rpc>')

    def reply(self):
        while etree.QName(message := self.receive()).localname != "rpc-reply":
            self.unasked.append(message)
        if message.find("{*}rpc-error") is not None:
            raise Refusal(message)
        return message

    def rpc(self, operation, message_id=None):
        self.ask(operation, message_id)
        return self.reply()

    def edit(self, config, target="running", options=""):
        config = f'<config xmlns:nc="{NETCONF}">{config}</config>'
        return self.rpc(f"<edit-config><target><{target}/></target>{options}{config}</edit-config>")

    def get(self, selection=None, options=""):
        return self.rpc(f"<get>{_filter(selection)}{options}</get>").find("{*}data")

    def get_config(self, selection=None, source="running", options=""):
        request = f"<get-config><source><{source}/></source>{_filter(selection)}{options}</get-config>"
        return self.rpc(request).find("{*}data")

    def close(self):
        (self.transport or self.connection).close()


def _filter(selection):
    """XML is a subtree filter, and anything else an XPath."""
    if selection is None:
        return ""
    if not selection or selection.lstrip().startswith("<"):
        return f'<filter type="subtree">{selection}</filter>'
    return etree.tostring(etree.Element("filter", type="xpath", select=selection), encoding="unicode")
