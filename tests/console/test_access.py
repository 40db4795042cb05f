"""Logins, roles, the guard, TLS and the address."""

import ipaddress
import socket
import ssl
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from fastapi import HTTPException

from controller_service.console import limits, logins
from controller_service.console.client import Client
from controller_service.console.guard import Reach
from controller_service.console.users import Role, User, edit_users
from controller_service.errors import InputError, RunError
from tests.console.desk import PASSWORD, TOKEN, add_users, bearer, client

OFF, WEIGHT = {"mode": "off"}, {"name": "top", "weight": 2}


def log_in(api, name, password=PASSWORD):
    return api.post("login", json={"name": name, "password": password})


def routes(api, link):
    """From the OpenAPI file, so that a new route is checked too. Logging in is left out."""
    paths = api.get(f"{link}openapi.json", headers=bearer(TOKEN)).json()["paths"]
    return [
        (method.upper(), link + path[1:].replace("{id}", "1"))
        for path, methods in paths.items()
        for method in methods
        if path.startswith("/api/") and path != "/api/v1/login"
    ]


def changes(api, link):
    found = [(method, url) for method, url in routes(api, link) if method != "GET" and "preview" not in url]
    assert len(found) >= 9
    return found


def test_every_change_without_a_login_is_401_whatever_its_body(serve):
    with serve() as link, client(link) as api:
        for method, url in changes(api, link):
            for headers in ({}, bearer("wrong"), {"Authorization": TOKEN}, {"Authorization": b"Bearer \xe5"}):
                answer = api.request(method, f"{url}?token={TOKEN}", content="{", headers=headers)
                assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer"), url


def test_roles_follow_the_file_while_it_runs(serve, tmp_path):
    folder = tmp_path / "data"
    with serve() as link, client(link) as api:
        add_users(folder, ann="viewer")
        api.headers.update(bearer(log_in(api, "ann").json()["token"]))
        assert {api.request(method, url, json=OFF).status_code for method, url in changes(api, link)} == {403}

        add_users(folder, ann="operator")
        assert api.put("mode", json={"mode": "advise"}).status_code == 200
        assert api.put("weight", json=WEIGHT).status_code == api.get("responses?name=top").status_code == 403
        add_users(folder, ann="engineer")
        assert api.put("weight", json=WEIGHT).status_code == 200
        trail = [(change["user"], change["action"]) for change in api.get("audit").json()]
        assert [action for who, action in trail if who == "ann"] == ["login", "request", "weight"]
        assert [action for _, action in trail[-6:]] == ["user", "login", "user", "request", "user", "weight"]

        whole = (folder / "users.json").read_text()
        (folder / "users.json").write_text(whole[:40])
        assert api.put("mode", json=OFF).status_code == 200
        (folder / "users.json").write_text(whole)
        with edit_users(folder) as users:
            users["ann"] = User.make(Role.ENGINEER, "a new password")
        assert api.put("mode", json=OFF).status_code == 401


def test_a_login_ends_by_logout_by_idling_and_by_removal(serve, tmp_path, monkeypatch):
    add_users(tmp_path / "data", ann="operator")
    with serve(token="") as link, client(link) as api:
        assert "token" not in link
        first, second, third = (bearer(log_in(api, "ann").json()["token"]) for _ in range(3))
        assert api.delete("login", headers=first).status_code == 204
        assert api.get("login", headers=first).status_code == 401
        with monkeypatch.context() as patch:
            patch.setattr(logins, "IDLE", 0)
            assert api.get("login", headers=second).status_code == 401
        assert api.get("login", headers=third).json()["name"] == "ann"
        (tmp_path / "data/users.json").unlink()
        assert api.get("login", headers=third).status_code == 401


def test_with_no_token_and_no_users_the_link_carries_a_token(serve):
    with serve(token="") as link, client(link, link.partition("?token=")[2]) as api:
        assert api.put("mode", json=OFF).status_code == 200


def test_guessing_is_limited_and_locks_out_nobody_else(serve, tmp_path, monkeypatch):
    add_users(tmp_path / "data", ann="operator", bo="operator")
    monkeypatch.setattr(
        User, "accepts", lambda _, password: password == PASSWORD
    )  # hashing is slow on purpose
    with serve() as link, client(link) as api:
        assert log_in(api, "my secret", "x").json() == log_in(api, "ann", "x").json()
        assert [log_in(api, "ann", "x").status_code for _ in range(5)] == [401] * 4 + [429]
        assert int(log_in(api, "ann").headers["Retry-After"]) > 0
        api.headers.update(bearer(log_in(api, "bo").json()["token"]))

        assert {api.get("login", headers=bearer("old")).status_code for _ in range(110)} == {401}
        assert [api.get("login", headers=bearer(f"t{i}")).status_code for i in range(100)][-2:] == [401, 429]
        assert api.put("mode", json=OFF).status_code == 200
        trail = api.get("audit").text
        assert "login refused" in trail and "my secret" not in trail


def test_an_allowance_comes_back_with_time(monkeypatch):
    allowance, clock = limits.Allowance(2, 10, "tries"), SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(limits, "time", clock)
    for now in (0, 4, 10.5):  # noqa: B007
        allowance.use("ann")
    with pytest.raises(HTTPException, match="try again in 4 s"):
        allowance.use("ann")


def test_reading_needs_a_login_once_other_machines_can_ask(serve):
    with serve(hosts=["mpc.mill.example"]) as link, client(link) as api:
        assert {api.request(method, url).status_code for method, url in routes(api, link)} == {401}
        assert api.get("login").json()["may_read"] is False
        assert {api.get(link + path).status_code for path in ("", "page/main.js", "metrics", "healthz")} == {
            200
        }
        headers = bearer(TOKEN) | {"Host": "mpc.mill.example", "Origin": "https://mpc.mill.example"}
        assert api.put("mode", json=OFF, headers=headers).status_code == 200


def test_off_loopback_it_knows_addresses_but_not_strange_names():
    reach = Reach("0.0.0.0", loopback=False, extra=[])
    assert not reach.local
    assert all(
        map(reach.knows, ["192.0.2.7:8750", "[2001:db8::1]:8750", "LOCALHOST:1", socket.gethostname()])
    )
    assert not any(map(reach.knows, ["other.example", "127.0.0.1.other.example", "a@localhost", "[", ""]))


def test_the_guard(serve):
    with serve() as link, client(link, TOKEN) as api:
        assert api.get("schedule", headers={"Host": "other.example"}).status_code == 400
        assert api.get(link, headers={"Host": "other.example"}).status_code == 400
        for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
            assert api.put("mode", json=OFF, headers={"Origin": origin}).status_code == 403
        assert api.put("mode", json=OFF, headers={"Origin": link.rstrip("/")}).status_code == 200
        assert api.put("mode", content=iter([b" " * 60_000] * 2)).status_code == 413
        assert api.get(f"{link}page/..%2Fusers.py").status_code == api.get(f"{link}docs").status_code == 404

        page = api.get(link)
        assert "script-src 'self';" in page.headers["Content-Security-Policy"]
        assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
        assert api.get(link, headers={"If-None-Match": page.headers["ETag"]}).status_code == 304
        assert api.get("schedule").headers["Cache-Control"] == "no-store"


def make_certificate(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "page.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "page.key").write_bytes(key.private_bytes(pem, form, serialization.NoEncryption()))
    return {"certificate": folder / "page.pem", "key": folder / "page.key"}


def test_tls(serve, tmp_path):
    files = make_certificate(tmp_path)
    with (
        serve(**files) as link,
        client(link, verify=ssl.create_default_context(cafile=files["certificate"])) as api,
    ):
        assert link.startswith("https://")
        assert api.get("schedule").json() == Client(link, files["certificate"]).ask("GET", "schedule") == []
        with pytest.raises(RunError, match="is not trusted"):
            Client(link).ask("GET", "schedule")
    for wrong in (
        {"key": files["key"]},
        files | {"key": files["certificate"]},
        files | {"key": tmp_path / "no"},
    ):
        with pytest.raises(InputError, match="--tls-certificate"), serve(**wrong):
            pass


def test_an_address_that_cannot_be_used(serve):
    for address in ("8750", "127.0.0.1", ":8750", "127.0.0.1:99999", "http://127.0.0.1:8750", "::1:8750"):
        with pytest.raises(InputError, match="is not HOST:PORT"), serve(address=address):
            pass
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(RunError, match=f"Cannot serve HTTP on {address}"), serve(address=address):
            pass
