import asyncio

import pytest

from backplane.netconf.ssh_stream import asyncssh


def test_a_master_offers_no_cbc_cipher_since_it_sends_no_filler(chassis):
    chassis.master()
    netconf = chassis.endpoints["netconf"]
    known = map(bytes.decode, asyncssh.encryption.get_encryption_algs())

    async def log_in():
        await asyncssh.connect(
            netconf["host"],
            netconf["port"],
            username=netconf["user"],
            client_keys=[netconf["key"]],
            agent_path=None,
            known_hosts=None,
            config=None,
            encryption_algs=[name for name in known if "cbc" in name],
        )

    with pytest.raises(asyncssh.KeyExchangeFailed, match="No matching encryption"):
        asyncio.run(log_in())
