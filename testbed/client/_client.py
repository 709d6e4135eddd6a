"""The API's routes as methods."""

import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import quote

from testbed import files
from testbed.client._session import ServiceError, Session
from testbed.errors import InputError, TestbedError, unwritable
from testbed.protocol.api import (
    ENDED,
    Analysis,
    Capture,
    CaptureRequest,
    Check,
    Node,
    PacketPage,
    Page,
    State,
    Status,
    Stopped,
    TagChange,
    Update,
)
from testbed.protocol.results import PacketRows

Request = CaptureRequest | Mapping[str, Any] | None

_LONG_POLL_S = 30.0


class CaptureFailedError(TestbedError):
    """A capture that ended without a result.

    >>> from testbed import client
    >>> with client.Client() as testbed:
    ...     try:
    ...         print(testbed.capture(packets=4).state)
    ...     except client.CaptureFailedError as error:
    ...         print(error.capture.error)
    done
    """

    def __init__(self, capture: Capture) -> None:
        verb = "failed" if capture.state == "failed" else "was cancelled"
        super().__init__(f"capture {capture.id} {verb}: {capture.error}")
        self.capture = capture


class Client(Session):
    """A connection to one service. Requests are a `CaptureRequest`, a dict, keywords, or a mix.

    >>> from testbed import client
    >>> with client.Client() as testbed:  # reads TESTBED_URL and TESTBED_TOKEN
    ...     capture = testbed.capture(packets=4)
    >>> capture.state, capture.result.packets_found
    ('done', 4)
    """

    def status(self) -> Status:
        return Status.model_validate_json(self.request("GET", "/status").content)

    def nodes(self) -> list[Node]:
        return [Node.model_validate(node) for node in self.request("GET", "/nodes").json()]

    def wait_ready(self, timeout: float = 120.0) -> Status:
        """Wait for a service that is starting, and for its three agents."""
        give_up = time.monotonic() + timeout
        while True:
            try:
                if (status := self.status()).ready:
                    return status
                obstacle = status.waiting_for
            except ServiceError as error:
                if error.status:
                    raise
                obstacle = str(error)
            if time.monotonic() >= give_up:
                raise ServiceError(f"not ready after {timeout:g} s: {obstacle}")
            time.sleep(0.1)

    def check(self, request: Request = None, **fields: Any) -> Check:
        """What a capture would do, or `ServiceError` if a radio would refuse it."""
        response = self.request("POST", "/captures/check", json=_body(request, fields))
        return Check.model_validate_json(response.content)

    def launch(self, request: Request = None, *, key: str | None = None, **fields: Any) -> Capture:
        """Queue a capture and return at once. The same `key` always gives the same capture."""
        return self._capture("POST", "/captures", json=_body(request, fields), key=key or _key())

    def capture(self, request: Request = None, *, key: str | None = None, **fields: Any) -> Capture:
        """Run a capture to its result. Raises `CaptureFailedError` if it has none."""
        if _body(request, fields).get("continuous"):
            raise InputError("a continuous capture has no end to wait for: use launch() and stop()")
        capture = self.wait(self.launch(request, key=key, **fields).id)
        if capture.state != "done":
            raise CaptureFailedError(capture)
        return capture

    def get(self, capture_id: str) -> Capture:
        return self._capture("GET", _at(capture_id))

    def wait(self, capture_id: str, timeout: float | None = None) -> Capture:
        """The capture once it has ended, in whatever state. Raises `TimeoutError` if it has not."""
        give_up = None if timeout is None else time.monotonic() + timeout
        while True:
            left_s = _LONG_POLL_S if give_up is None else max(give_up - time.monotonic(), 0)
            params = {"wait": min(left_s, _LONG_POLL_S)}
            if (capture := self._capture("GET", _at(capture_id), params=params)).ended:
                return capture
            if not left_s:
                raise TimeoutError(f"capture {capture_id} is still {capture.state}")

    def watch(
        self, capture_id: str, *, view: bool = False, interval: float = 0.25
    ) -> Iterator[Update]:
        """The capture each time that it changes, with the figures so far, until it has ended."""
        params, give_up = {"view": view, "interval": interval}, None
        while True:
            try:
                with self.stream("GET", _at(capture_id, "events"), params=params) as response:
                    # Not iter_lines, which also splits at the line separators of a label.
                    rest = b""
                    for piece in response.iter_bytes():
                        *lines, rest = (rest + piece).split(b"\n")
                        for update in map(Update.model_validate_json, lines):
                            give_up = None
                            yield update
                            if update.capture.ended:
                                return
                raise ServiceError(f"the service at {self.url} has stopped")
            except ServiceError as error:
                give_up = self.wait_out(error, give_up)

    def stop(self, capture_id: str) -> Capture:
        """End a continuous capture. Its result follows: `wait` for it."""
        return self._capture("POST", _at(capture_id, "stop"), key=_key())

    def cancel(self, capture_id: str) -> Capture:
        return self._capture("POST", _at(capture_id, "cancel"), key=_key())

    def tag(self, capture_id: str, *tags: str) -> Capture:
        """Give a capture these tags, beside those that it has."""
        return self._retag(capture_id, {"add": tags})

    def untag(self, capture_id: str, *tags: str) -> Capture:
        """Take these tags off a capture, if it has them."""
        return self._retag(capture_id, {"remove": tags})

    def delete(self, capture_id: str, *, force: bool = False) -> None:
        """Delete a capture that has ended, with its recordings and results, for good.

        One that a campaign counts is refused, unless `force` is given.
        """
        self.request("DELETE", _at(capture_id), params={"force": force})

    def stop_all(self) -> Stopped:
        """Silence every transmitter, empty the queue and pause campaigns."""
        return Stopped.model_validate_json(self.request("POST", "/stop").content)

    def captures(
        self,
        *,
        state: State | None = None,
        campaign_id: str | None = None,
        page_size: int = 100,
        tag: str | None = None,
    ) -> Iterator[Capture]:
        """Captures, newest first, fetched a page at a time."""
        params: dict[str, Any] = {"state": state, "campaign_id": campaign_id, "tag": tag}
        params["limit"] = page_size
        while True:
            response = self.request("GET", "/captures", params=params)
            page = Page[Capture].model_validate_json(response.content)
            yield from page.items
            if page.next is None:
                return
            params["cursor"] = page.next

    def replay(
        self, capture_id: str, receiver: str = "joint", cancel_tones: bool = True
    ) -> Analysis:
        """Analyse a capture's recording again, and wait for the result. Ctrl-C cancels it."""
        path = _at(capture_id, "replays")
        body = {"receiver": receiver, "cancel_tones": cancel_tones}
        response = self.request("POST", path, json=body, key=_key())
        path += f"/{response.json()['id']}"
        try:
            while (analysis := Analysis.model_validate_json(response.content)).state not in ENDED:
                response = self.request("GET", path, params={"wait": _LONG_POLL_S})
        except KeyboardInterrupt:
            self.request("POST", f"{path}/cancel")
            raise
        if analysis.state != "done":
            raise TestbedError(f"the replay of {capture_id} gave no result: {analysis.error}")
        return analysis

    def packets(self, capture_id: str, analysis: int | None = None) -> PacketRows:
        """The whole packet log of one analysis, as columns."""
        rows = PacketRows()
        while True:
            params = {"analysis": analysis, "offset": len(rows), "limit": 20_000}
            response = self.request("GET", _at(capture_id, "packets"), params=params)
            page = PacketPage.model_validate_json(response.content)
            rows.extend(page.rows)
            if len(rows) >= page.total:
                return rows
            analysis = page.analysis_id

    def download(self, capture_id: str, path: str | Path = ".") -> Path:
        """Save the recording, as a SigMF archive, at `path` or in that folder."""
        return self._save(_at(capture_id, "recording"), {}, Path(path), f"{capture_id}.sigmf")

    def plot(self, capture_id: str, path: str | Path = ".", analysis: int | None = None) -> Path:
        """Save the plot, a PNG, at `path` or in that folder."""
        params = {"analysis": analysis}
        return self._save(_at(capture_id, "plot"), params, Path(path), f"{capture_id}.png")

    def upload(self, *paths: str | Path, link: str | Path | None = None, **options: Any) -> Capture:
        """Send one recording's files, and return at once. `options` are `UploadOptions`' fields."""
        named = [("files", Path(path)) for path in paths] + ([("link", Path(link))] if link else [])
        with ExitStack() as stack:
            try:
                parts = [(field, (p.name, stack.enter_context(p.open("rb")))) for field, p in named]
            except OSError as error:
                raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None
            fields = {name: str(value) for name, value in options.items() if value is not None}
            return self._capture("POST", "/uploads", files=parts, data=fields, key=_key())

    def _retag(self, capture_id: str, change: dict[str, Any]) -> Capture:
        body = files.validate(change, TagChange, "the tags").model_dump(mode="json")
        return self._capture("POST", _at(capture_id, "tags"), json=body, key=_key())

    def _capture(self, method: str, path: str, **options: Any) -> Capture:
        return Capture.model_validate_json(self.request(method, path, **options).content)

    def _save(self, route: str, params: dict[str, Any], path: Path, name: str) -> Path:
        with self.stream("GET", route, params=params) as response:
            if path.is_dir():
                offered = response.headers.get("content-disposition", "").partition('filename="')[2]
                path /= Path(offered.rstrip('"')).name.lstrip(".") or name
            # A download that breaks off must not be left looking like a recording.
            unfinished = path.with_name(path.name + ".part")
            try:
                with unfinished.open("wb") as file:
                    file.writelines(response.iter_bytes())
                return unfinished.replace(path)
            except OSError as error:
                raise unwritable(path, error) from None
            finally:
                unfinished.unlink(missing_ok=True)


def _at(capture_id: str, *rest: str) -> str:
    if not capture_id.strip("."):
        raise InputError(f"{capture_id!r} is not a capture's id")
    return "/".join(["/captures", quote(capture_id, safe=""), *rest])


def _key() -> str:
    return secrets.token_hex(16)


def _body(request: Request, fields: dict[str, Any]) -> dict[str, Any]:
    if isinstance(request, CaptureRequest):
        request = request.model_dump(exclude_unset=True)
    checked = files.validate({**(request or {}), **fields}, CaptureRequest, "the capture request")
    return checked.model_dump(mode="json", exclude_unset=True)
