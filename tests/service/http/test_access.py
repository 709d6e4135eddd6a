"""Tokens, origins, TLS and limits."""

import re
import ssl

import httpx
import pytest
from websockets.exceptions import InvalidStatus

from testbed.client import Client, ServiceError
from testbed.errors import InputError
from testbed.service.config import Config
from testbed.service.http.app import create_app
from tests.needs import make_certificate
from tests.service.rig import AGENT_TOKEN, TOKEN, dial


@pytest.fixture(scope="module")
def stranger(bench):
    with httpx.Client(base_url=bench.url, trust_env=False, timeout=60) as client:
        yield client


def test_every_route_but_health_needs_the_users_token(bench, done, stranger):
    paths = bench.app.openapi()["paths"] | {"/openapi.json": ["get"]}
    routes = [(m, re.sub(r"{.*?}", done.id, p)) for p in paths for m in paths[p]]
    routes.remove(("get", "/api/v1/health"))
    assert len(routes) > 20
    for method, path in routes:
        for token, status in ((None, 401), ("wrong", 401), (TOKEN[:-1], 401), (AGENT_TOKEN, 403)):
            headers = {"authorization": f"Bearer {token}"} if token else {}
            response = stranger.request(method, path, headers=headers, params={"token": TOKEN})
            assert response.status_code == status, (method, path, token)


def test_health_and_the_pages_are_open_and_name_no_other_host(stranger):
    assert stranger.get("/api/v1/health").json()["status"] == "ok"
    for page in ("/", "/docs/"):
        response = stranger.get(page)
        assert "default-src 'self'" in response.headers["content-security-policy"]
        assets = re.findall(r'(?:src|href)="((?!data:|#)[^"]+\.(?:js|css))"', response.text)
        assert assets
        assert all(stranger.get(page + asset).status_code == 200 for asset in assets)


@pytest.mark.parametrize("path", ["/..%2fapp.py", "/docs/..%2f..%2fapp.py", "/%2e%2e/app.py"])
def test_the_pages_serve_nothing_outside_their_folders(stranger, path):
    assert stranger.get(path).status_code == 404


def test_ids_are_never_paths(bench, done):
    for name in ("..%2ftestbed.sqlite", f"{done.id}%2f..", "%00", "x" * 99):
        assert bench.http.get(f"/captures/{name}/recording").status_code == 404


@pytest.mark.parametrize(("token", "status"), [(None, 401), ("wrong", 401)])
def test_the_agents_socket_needs_a_token(bench, token, status):
    with pytest.raises(InvalidStatus) as refusal, dial(bench.url, token):
        pass
    assert refusal.value.response.status_code == status


@pytest.mark.parametrize("origin", ["http://elsewhere.invalid", "null", "http://127.0.0.1:1", "["])
def test_another_origin_is_refused_even_with_the_token(bench, origin):
    for method in ("GET", "POST", "OPTIONS"):
        response = bench.http.request(method, "/captures", headers={"origin": origin})
        assert response.status_code == 403
        assert "access-control-allow-origin" not in response.headers
    with pytest.raises(InvalidStatus), dial(bench.url, AGENT_TOKEN, origin=origin):
        pass
    assert bench.http.get("/nodes", headers={"origin": bench.url}).status_code == 200


def test_a_ticket_opens_one_download_once(bench, done, stranger):
    def ticket():
        return bench.http.post(f"/captures/{done.id}/tickets").json()["url"]

    url = ticket()
    assert len(stranger.get(url).content) > 8 * done.recording.samples
    assert stranger.get(url).status_code == 401
    assert stranger.get(ticket().replace("/recording", "")).status_code == 401


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b" " * (1 << 21), 413, "at most 1048576 bytes"),
        (iter([b" " * (1 << 19)] * 4), 413, "at most 1048576 bytes"),
        (b"[" * 40 + b"1" + b"]" * 40, 422, "nested more than 32"),
        (b"[" * 100_000, 422, "nested more than 32"),
        (b'{"added_phase_noise": NaN}', 422, "not valid JSON"),
        (b'{"label": "\\ud800"}', 422, "not valid JSON"),
        (b'{"label": "' + b"x" * 201 + b'"}', 422, "at most 200"),
    ],
    ids=["large", "streamed", "deep", "deeper", "nan", "surrogate", "label"],
)
def test_limits_of_a_body(bench, body, status, words):
    response = bench.http.post("/captures", content=body)
    assert (response.status_code, words in response.json()["detail"]) == (status, True)


def test_tokens_are_made_once_and_kept_private(tmp_path):
    seen = []
    for _ in range(2):
        app = create_app(Config(tmp_path))
        app.state.folder.unlock()
        seen.append((app.state.keys.token, app.state.made))
    assert seen == [(seen[0][0], {"token", "agent-token"}), (seen[0][0], set())]
    assert (tmp_path / "token").stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="could launch captures"):
        create_app(Config(tmp_path, "same", "same"))


def test_tls(start_rig, tmp_path):
    certificate, key = make_certificate(tmp_path)
    rig = start_rig(tls=(certificate, key))
    with Client(rig.url, TOKEN, certificate) as client:
        assert client.nodes() == []
    with pytest.raises(ServiceError, match="--ca-file"):
        rig.client.nodes()
    with dial(rig.url, AGENT_TOKEN, ssl=ssl.create_default_context(cafile=certificate)) as socket:
        socket.send("{}")
        assert "refused" in socket.recv(60)
