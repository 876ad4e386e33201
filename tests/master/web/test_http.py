"""Who is answered, and the bounds on a connection."""

import asyncio
import base64
from contextlib import closing

import pytest

from backplane.directory import Directory
from backplane.errors import SetupError
from master.settings import HttpSettings, HttpTls
from master.transport import http
from master.transport.http import HttpServer, Request, Response
from master.web.service import tls_context
from master.web.site import Site
from master.web.token import page_token


async def fine():
    return Response(200, b"fine")


def site(on_loopback=True):
    return Site(dict.fromkeys(("/metrics", "/health", "/snapshot"), fine), "sesame", on_loopback=on_loopback)


def status(site, path, method="GET", **headers):
    return asyncio.run(site.answer(Request(method, path, {"host": "localhost:1"} | headers))).status


def exchange(data, patience=30):
    async def run():
        answering = HttpServer(site().answer, patience)
        server = await asyncio.get_running_loop().create_server(answering.accept, "127.0.0.1", 0)
        reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
        with closing(server), closing(answering), closing(writer):
            writer.write(data)
            return await asyncio.wait_for(reader.read(), 20)

    return asyncio.run(run())


@pytest.mark.parametrize("path", ["/", "/page.js", "/metrics", "/health", "/snapshot"])
def test_away_from_loopback_everything_needs_the_token(path):
    away = site(on_loopback=False)
    for wrong in ("", "Bearer ", "Bearer sésame", "Basic é", "Other sesame"):
        assert status(away, path, authorization=wrong) == 401
    assert status(away, path, authorization="Bearer sesame") == 200
    assert status(away, path, authorization=f"Basic {base64.b64encode(b'any:sesame').decode()}") == 200


def test_on_loopback_only_its_own_names_are_answered():
    hosts = ("[::1]:9", "127.0.0.1", "chassis.example", "localhost.example", "")
    assert [status(site(), "/metrics", host=host) for host in hosts] == [200, 200, 421, 421, 421]


def test_nothing_can_be_written():
    assert status(site(), "/", "POST") == 405


def test_one_connection_carries_several_requests():
    head = b"HEAD /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
    answers = exchange(head + b"GET /health HTTP/1.0\r\nHost: localhost\r\n\r\n")
    assert (answers.count(b"200 OK"), answers.count(b"default-src 'none'"), answers.count(b"fine")) == (
        2,
        2,
        1,
    )


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n", b"413"),
        (b"GET / HTTP/1.1\r\nHost: localhost\r\nLong: " + b"x" * 17000 + b"\r\n\r\n", b"431"),
    ],
    ids=["nonsense", "body", "long-header"],
)
def test_a_bad_request_is_refused(data, code):
    assert exchange(data).split()[1] == code


def test_an_unfinished_request_is_dropped():
    assert exchange(b"GET / HT", patience=0.05) == b""


def test_a_connection_beyond_the_bound_is_closed(monkeypatch):
    monkeypatch.setattr(http, "MAX_CONNECTIONS", 0)
    assert exchange(b"") == b""


def test_away_from_loopback_plain_http_must_be_asked_for():
    with pytest.raises(SetupError, match=r"needs http\.tls"):
        tls_context(HttpSettings(host="chassis.example"))
    assert tls_context(HttpSettings(host="chassis.example", allow_plain=True)) is None


def test_a_missing_certificate_is_named(tmp_path):
    with pytest.raises(SetupError, match=r"page\.pem"):
        tls_context(HttpSettings(tls=HttpTls(str(tmp_path / "page.pem"), str(tmp_path / "key.pem"))))


def test_the_token_is_kept_and_an_empty_one_is_refused(tmp_path):
    assert page_token(Directory(tmp_path)) == page_token(Directory(tmp_path))
    (tmp_path / "page_token").write_text("\n")
    with pytest.raises(SetupError, match="does not hold a token"):
        page_token(Directory(tmp_path))
