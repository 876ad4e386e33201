"""A real etcd cluster on loopback."""

import ipaddress
import json
import os
import signal
import subprocess
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from backplane.errors import SetupError
from backplane.tls import Tls
from cardcage.lab import etcd
from master.redundancy.etcd import Etcd, Unreachable, get
from master.settings import EtcdSettings
from tests.harness.chassis import wait_for


def etcd_program():
    """Skips the test if there is none."""
    try:
        return etcd.program()
    except SetupError as error:
        pytest.skip(str(error))


def _issue(directory, name, issuer=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    own = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer, signing_key = issuer or (own, key)
    host = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    usages = [ExtendedKeyUsageOID.CLIENT_AUTH] + [ExtendedKeyUsageOID.SERVER_AUTH] * (
        name != "client"
    )  # as the manual says
    certificate = (
        x509.CertificateBuilder(
            signer, own, key.public_key(), x509.random_serial_number(), now - timedelta(1), now + timedelta(1)
        )
        .add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        .add_extension(x509.SubjectAlternativeName([host]), critical=False)
        .add_extension(x509.ExtendedKeyUsage(usages), critical=False)
        .sign(signing_key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    # etcd takes every block in an authority's file for a certificate.
    (directory / f"{name}.pem").write_bytes(certificate.public_bytes(pem) + (secret if issuer else b""))
    return own, key


class EtcdCluster:
    """Runs inside `with`. With `tls` it demands client certificates. Each member gets `options`."""

    def __init__(self, root, members=1, tls=False, options=()):
        self._program, self.root = etcd_program(), Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        urls = etcd.free_urls(2 * members)
        self.urls = [url.replace("http", "https") if tls else url for url in urls[:members]]
        self._peers, self._options = urls[members:], list(options)
        self.processes, self.tls = {}, None
        if tls:
            authority = _issue(self.root, "ca")
            _issue(self.root, "member", authority)
            _issue(self.root, "client", authority)
            _issue(self.root, "stranger", _issue(self.root, "other-ca"))
            ca, member, client = (str(self.root / f"{name}.pem") for name in ("ca", "member", "client"))
            self.tls = Tls(client, client, ca)
            self._options += [f"--cert-file={member}", f"--key-file={member}", f"--trusted-ca-file={ca}"]
            self._options.append("--client-cert-auth")

    def start(self, member):
        """Also after `kill`, with the data that it had."""
        url, peer = self.urls[member], self._peers[member]
        options = {
            "name": f"e{member}",
            "data-dir": self.root / f"e{member}",
            "listen-client-urls": url,
            "advertise-client-urls": url,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": ",".join(f"e{number}={one}" for number, one in enumerate(self._peers)),
            "heartbeat-interval": 50,
            "election-timeout": 500,
            "log-level": "warn",
        }
        with (self.root / f"e{member}.log").open("ab") as log:
            self.processes[member] = subprocess.Popen(
                [self._program, *(f"--{name}={value}" for name, value in options.items()), *self._options],
                env={name: value for name, value in os.environ.items() if not name.startswith("ETCD_")},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def kill(self, member):
        self.processes[member].kill()
        self.processes[member].wait()

    def freeze(self, member):
        self.processes[member].send_signal(signal.SIGSTOP)

    def thaw(self, member):
        self.processes[member].send_signal(signal.SIGCONT)

    def settings(self, prefix="/cardcage/"):
        return EtcdSettings(tuple(self.urls), prefix, tls=self.tls)

    def config(self, prefix="/cardcage/"):
        """A file for `--config`."""
        text = f'[etcd]\nendpoints = {json.dumps(self.urls)}\nprefix = "{prefix}"\n'
        if self.tls:
            text += '[etcd.tls]\ncertificate = "client.pem"\nkey = "client.pem"\nca = "ca.pem"\n'
        file = self.root / f"settings{prefix.replace('/', '-')}.toml"
        file.write_text(text)
        return file

    def serves(self):
        with closing(Etcd(self.settings())) as etcd:
            try:
                return etcd.transact([], [get("/")]).held
            except Unreachable:
                return False

    def __enter__(self):
        try:
            for member in range(len(self.urls)):
                self.start(member)
            wait_for(self.serves, f"etcd, whose logs are in {self.root}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for member in self.processes:
            self.kill(member)
