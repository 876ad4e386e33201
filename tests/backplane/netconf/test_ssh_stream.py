import paramiko

from tests.harness.wire import dial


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
