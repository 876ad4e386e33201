"""A lean OpFlex element that shares no code with the product."""

import itertools
import json
from collections import deque
from contextlib import suppress

from tests.harness.wire import dial, receive_some


class OpflexWire:
    """A closed connection raises EOFError."""

    def __init__(self, host, port, terminator=b"\0", tls=None):
        self.connection = dial(host, port)
        if tls:
            self.connection = tls.wrap_socket(self.connection, server_hostname=host)
        self.terminator = terminator
        self.buffer = b""
        self.numbers = itertools.count(1)
        self.unasked = deque()

    def send(self, message):
        self.connection.sendall(json.dumps(message).encode() + self.terminator)

    def receive(self):
        while True:
            if self.terminator and self.terminator in self.buffer:
                message, _, self.buffer = self.buffer.partition(self.terminator)
                return json.loads(message)
            if not self.terminator and self.buffer:
                with suppress(ValueError):  # not all of it has come
                    text = self.buffer.decode()
                    message, end = json.JSONDecoder().raw_decode(text)
                    self.buffer = text[end:].encode()
                    return message
            self.buffer += receive_some(self.connection)

    def ask(self, method, *params, id=None):
        """The whole reply. Requests that come meanwhile are kept in `unasked`."""
        self.send({"id": id or next(self.numbers), "method": method, "params": list(params)})
        while "method" in (message := self.receive()):
            self.unasked.append(message)
        return message

    def call(self, method, *params):
        reply = self.ask(method, *params)
        assert reply.get("error") is None, reply
        return reply["result"]

    def identify(self, name, domain="cardcage"):
        self.call(
            "send_identity",
            {"proto_version": "1.0", "name": name, "domain": domain, "my_role": ["policy_element"]},
        )
        return self

    def next_unasked(self):
        return self.unasked.popleft() if self.unasked else self.receive()

    def close(self):
        self.connection.close()
