"""HTTP to one service: finding it, the token, TLS, retries and plain errors."""

import contextlib
import json
import os
import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import httpx

from testbed.errors import InputError, TestbedError
from testbed.protocol.api import PREFIX

DEFAULT_URL = "http://127.0.0.1:8000"
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_RETRY_S = 0.25


class ServiceError(TestbedError):
    """A refusal, with its HTTP `status`; or a service out of reach, with `status` None.

    >>> from testbed import client
    >>> with client.Client() as testbed:
    ...     try:
    ...         testbed.capture(packets=4, receivers=["unknown"])
    ...     except client.ServiceError as error:
    ...         print(error.status)
    422
    """

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Session:
    """Each setting left as None comes from TESTBED_URL, TESTBED_TOKEN or TESTBED_CA_FILE.

    Failing those, a service that runs on the data folder here (TESTBED_DATA, or ./captures) is
    found through that folder. Once the service has answered, an outage of up to `patience_s`, such
    as a restart, is waited out.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        ca_file: str | Path | None = None,
        *,
        patience_s: float = 60.0,
    ) -> None:
        local_url, local_token = _local_service()
        self.url = (url or os.environ.get("TESTBED_URL") or local_url or DEFAULT_URL).rstrip("/")
        # The folder's token goes to the folder's own service, and to no other.
        token = token or os.environ.get("TESTBED_TOKEN")
        token = (token or (local_token if self.url == local_url else "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token holds characters that no token has: copy it again")
        self.patience_s = patience_s
        host = _host(self.url)
        self._reached = False
        self._http = httpx.Client(
            base_url=self.url + PREFIX,
            headers={"authorization": f"Bearer {token}"} if token else {},
            timeout=httpx.Timeout(180.0, connect=10.0),
            verify=_trust(ca_file or os.environ.get("TESTBED_CA_FILE")),
            trust_env=host not in _LOOPBACK,  # no proxy can reach our loopback
        )

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def request(
        self, method: str, path: str, *, key: str | None = None, **options: Any
    ) -> httpx.Response:
        """Call a route under /api/v1. `options` are httpx's, such as `json` and `params`.

        A GET is tried again through an outage, and so is a request with an idempotency `key`.
        """
        if key is not None:
            options["headers"] = {**options.get("headers", {}), "idempotency-key": key}
        give_up = None
        while True:
            try:
                with self.stream(method, path, **options) as response:
                    response.read()
                    return response
            except ServiceError as error:
                give_up = self.wait_out(error, give_up, safe=method == "GET" or key is not None)

    def wait_out(self, error: ServiceError, give_up: float | None, *, safe: bool = True) -> float:
        """Pause before another try, or raise `error`. Returns the deadline to pass next time."""
        give_up = give_up or time.monotonic() + self.patience_s
        if error.status or not (safe and self._reached) or time.monotonic() >= give_up:
            raise error
        time.sleep(_RETRY_S)
        return give_up

    @contextlib.contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        """One try at a route, with the body still to be read."""
        if params := options.get("params"):
            options["params"] = {name: v for name, v in params.items() if v is not None}
        try:
            with self._http.stream(method, path, **options) as response:
                self._reached = True
                if not response.is_success:
                    raise ServiceError(_reason(response), response.status_code)
                yield response
        except httpx.TransportError as error:
            advice = "Is `testbed serve` running? Give its address with --url or TESTBED_URL"
            if "CERTIFICATE" in str(error):
                advice = "Name the certificate that signed it with --ca-file or TESTBED_CA_FILE"
            cause = str(error) or type(error).__name__
            raise ServiceError(
                f"cannot reach the service at {self.url}: {cause.rstrip('.')}. {advice}"
            ) from None


def _host(url: str) -> str:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL:
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise InputError(f"the service's address is {url!r}, but must look like {DEFAULT_URL}")
    return parsed.host


def _trust(ca_file: str | Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read the certificate {ca_file}: {error.strerror}") from None


def _local_service() -> tuple[str | None, str]:
    folder = Path(os.environ.get("TESTBED_DATA") or "captures")
    url, token = None, ""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        url = str(json.loads((folder / "service.json").read_bytes())["url"])
        token = (folder / "token").read_text()
    return url, token


def _reason(response: httpx.Response) -> str:
    response.read()
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return str(response.json()["detail"])
    return f"the service answered {response.status_code} {response.reason_phrase}"
