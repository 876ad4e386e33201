import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from backplane.errors import SetupError
from backplane.tls import Tls, is_loopback


def issue(directory, name, issuer=None, subject=True):
    """NAME.pem, with the certificate and its key. With no issuer it is an authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    own = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)] if subject else [])
    signer, signing_key = issuer or (own, key)
    names = [x509.DNSName(name), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    certificate = (
        x509.CertificateBuilder(
            signer, own, key.public_key(), x509.random_serial_number(), now - timedelta(1), now + timedelta(1)
        )
        .add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        .add_extension(x509.SubjectAlternativeName(names), critical=not subject)
        .sign(signing_key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (directory / f"{name}.pem").write_bytes(certificate.public_bytes(pem) + secret)
    return own, key


@pytest.fixture(scope="module")
def master(shared_chassis):
    root = shared_chassis.root
    authority = issue(root, "ca")
    for name in ("master", "one", "two"):
        issue(root, name, authority)
    for name in ("bare-one", "bare-two"):
        issue(root, name, authority, subject=False)
    issue(root, "stranger", issue(root, "other-ca"))
    (root / "master.toml").write_text(
        '[opflex.tls]\ncertificate="master.pem"\nkey="master.pem"\nca="ca.pem"\n'
    )
    shared_chassis.master("--config", root / "master.toml")
    return shared_chassis


def showing(master, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(master.root / "ca.pem")
    if name:
        context.load_cert_chain(master.root / f"{name}.pem")
    return context


@pytest.mark.parametrize("name", [None, "stranger"])
def test_an_element_without_a_certificate_from_the_authority_is_refused(master, name):
    context = showing(master, name)
    with pytest.raises((EOFError, ssl.SSLError, ConnectionError)):
        master.element("e", tls=context)


def test_plain_tcp_is_refused(master):
    with pytest.raises(EOFError):
        master.element("e")


@pytest.mark.parametrize(("owner", "other"), [("one", "two"), ("bare-one", "bare-two")])
def test_taking_an_elements_name_gives_no_hold_on_its_endpoints(master, owner, other):
    withdrawal = {"subject": "E", "endpoint_uri": "/e/"}
    first, second, again = (master.element("e", tls=showing(master, name)) for name in (owner, other, owner))
    first.call("endpoint_declare", {"endpoint": [{"subject": "E", "uri": "/e/"}]})
    assert second.ask("endpoint_undeclare", withdrawal)["error"]
    again.call("endpoint_undeclare", withdrawal)
    assert first.call("endpoint_resolve", withdrawal) == {"endpoint": []}


@pytest.mark.parametrize("key", ["missing.pem", "two.pem"])
def test_a_key_that_cannot_be_used_is_named(master, key):
    with pytest.raises(SetupError, match=key):
        Tls("one.pem", key, "ca.pem").relative_to(master.root).context(server=True)


def test_only_loopback_counts_as_loopback():
    hosts = ["127.0.0.1", "::1", "localhost", "0.0.0.0", "::", "192.0.2.1", "localhost.example"]
    assert list(filter(is_loopback, hosts)) == hosts[:3]
