import asyncio

import paramiko
import pytest

from backplane.netconf.ssh_stream import SshStream, asyncssh
from tests.harness.wire import dial

WINDOW, SENT = 1 << 17, 8 << 20


class Anyone(asyncssh.SSHServer):
    def begin_auth(self, username):
        return False


@pytest.mark.anyio
async def test_a_sender_gets_no_further_ahead_of_a_slow_reader_than_a_few_windows():
    accepted = asyncio.get_running_loop().create_future()
    keys, options = [asyncssh.generate_private_key("ssh-ed25519")], {"config": None, "encoding": None}
    server = await asyncssh.listen(
        "127.0.0.1",
        0,
        server_factory=Anyone,
        server_host_keys=keys,
        window=WINDOW,
        session_factory=lambda reader, writer, _: accepted.set_result(SshStream(reader, writer)),
        **options,
    )
    async with (
        server,
        asyncssh.connect("127.0.0.1", server.get_port(), known_hosts=None, **options) as client,
    ):
        writer, _, _ = await client.open_session(subsystem="netconf")
        writer.write(bytes(SENT))
        stream, read = await accepted, 0
        while read < SENT // 2:
            read += len(await stream.read(1 << 16))
            await asyncio.sleep(0.002)
            assert SENT - writer.channel.get_write_buffer_size() - read <= 4 * WINDOW


def test_a_master_offers_no_cbc_cipher_since_it_sends_no_filler(chassis):
    """Its offer is read as it stands: a client that it refuses may see only the connection's end."""
    chassis.master()
    netconf = chassis.endpoints["netconf"]
    with dial(netconf["host"], netconf["port"]) as connection, connection.makefile("rb") as stream:
        connection.sendall(b"SSH-2.0-test\r\n")
        assert stream.readline().startswith(b"SSH-2.0-")
        packet = paramiko.Message(stream.read(int.from_bytes(stream.read(4))))
    _, kind, *_ = packet.get_bytes(18)  # the padding's length, the type and the cookie
    assert kind == paramiko.common.MSG_KEXINIT
    _, _, *directions = (packet.get_list() for _ in range(4))  # RFC 4253 section 7.1
    for ciphers in directions:
        assert "aes256-ctr" in ciphers
        assert [name for name in ciphers if "cbc" in name] == []
