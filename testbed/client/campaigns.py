"""Campaigns from a script.

>>> from testbed.client import Client
>>> from testbed.client.campaigns import Campaigns
>>> plan = {"capture": {"packets": 4}, "stop": {"max_captures": 1}}  # or a plan file's path
>>> with Client() as testbed:
...     campaigns = Campaigns(testbed)
...     campaigns.wait(campaigns.launch(plan).id).state
'done'
"""

import secrets
import time
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel

from testbed import files
from testbed.client._session import ServiceError, Session
from testbed.errors import InputError, TestbedError, unwritable
from testbed.files._atomic import replacing
from testbed.protocol.api import ENDED, Page
from testbed.protocol.campaigns import Campaign, DryRun, Entry, Plan, Record, Replayed, Report
from testbed.protocol.results import Result

__all__ = ["Campaigns"]

PlanLike = Plan | Mapping[str, Any] | str | Path
Answer = TypeVar("Answer", bound=BaseModel)

_PATIENT = httpx.Timeout(10.0, read=None)


class Campaigns:
    """The campaigns of one client's service. A plan is a `Plan`, a dict, or a file's path."""

    def __init__(self, client: Session) -> None:
        self._client = client

    def check(self, plan: PlanLike) -> DryRun:
        """Hold every point against the radios' limits, and estimate time and disk."""
        return self._ask(DryRun, "POST", "/campaigns/check", json=_body(plan))

    def launch(self, plan: PlanLike, *, key: str | None = None) -> Campaign:
        """Hand a plan to the service and return at once. One `key` always gives one campaign."""
        return self._ask(Campaign, "POST", "/campaigns", json=_body(plan), key=key or _key())

    def get(self, campaign_id: str) -> Campaign:
        return self._ask(Campaign, "GET", _at(campaign_id))

    def all(self) -> Iterator[Campaign]:
        """Every campaign, newest first, without its points."""
        return self._pages(Page[Campaign], "/campaigns")

    def watch(self, campaign_id: str, interval: float = 0.5) -> Iterator[Campaign]:
        """The campaign every `interval` seconds, until it stops and has no capture open."""
        while True:
            yield (campaign := self.get(campaign_id))
            if campaign.state != "running" and campaign.capture_id is None:
                return
            time.sleep(interval)

    def wait(self, campaign_id: str, timeout: float | None = None) -> Campaign:
        """The campaign once it is done, failed, paused or cancelled, or else `TimeoutError`."""
        began = time.monotonic()
        for campaign in self.watch(campaign_id, 0.2):
            busy = campaign.state == "running" or campaign.capture_id
            if busy and timeout is not None and time.monotonic() - began > timeout:
                raise TimeoutError(f"campaign {campaign_id} is still under way")
        return campaign

    def pause(self, campaign_id: str) -> Campaign:
        return self._ask(Campaign, "POST", _at(campaign_id, "pause"), key=_key())

    def resume(self, campaign_id: str) -> Campaign:
        return self._ask(Campaign, "POST", _at(campaign_id, "resume"), key=_key())

    def cancel(self, campaign_id: str) -> Campaign:
        return self._ask(Campaign, "POST", _at(campaign_id, "cancel"), key=_key())

    def record(self, campaign_id: str) -> Record:
        """The campaign with every capture's results: what `write_report` takes."""
        campaign = self.get(campaign_id)
        return Record(campaign=campaign, entries=list(self.entries(campaign_id)))

    def entries(self, campaign_id: str) -> Iterator[Entry]:
        """Its captures, oldest first, fetched a page at a time."""
        return self._pages(Page[Entry], _at(campaign_id, "captures"))

    def report(self, campaign_id: str, path: str | Path, twin_packets: int | None = None) -> Path:
        """Have the service make the report, and save its page, or every file if `path` is a .zip.

        It waits for as long as the twin takes. To interrupt it stops the report.
        """
        path = Path(path)
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: name a file, such as report.html, in a folder that exists")
        kind = "zip" if path.suffix.lower() == ".zip" else "html"
        route = _at(campaign_id, "reports", self._make_report(campaign_id, twin_packets).id, "file")
        try:
            with (
                self._client.stream(
                    "GET", route, params={"format": kind}, timeout=_PATIENT
                ) as answer,
                replacing(path) as file,
            ):
                file.writelines(answer.iter_bytes())
        except OSError as error:
            raise unwritable(path, error) from None
        return path

    def log_result(self, campaign_id: str, capture_id: str, result: Result) -> None:
        """Have the service keep the result of a replay that was made elsewhere."""
        body = Replayed(capture_id=capture_id, result=result).model_dump(mode="json")
        self._client.request("POST", _at(campaign_id, "results"), json=body, key=_key())

    def _make_report(self, campaign_id: str, twin_packets: int | None) -> Report:
        route, params = _at(campaign_id, "reports"), {"twin_packets": twin_packets}
        ask = partial(self._ask, Report, timeout=_PATIENT)
        report = ask("POST", route, params=params, key=_key())
        while report.state not in ENDED:
            try:
                report = ask("GET", f"{route}/{report.id}", params={"wait": 30})
            except ServiceError as error:
                if error.status != 404:
                    raise
                # A service that restarts forgets its reports.
                report = ask("POST", route, params=params, key=_key())
        if report.state != "done":
            raise TestbedError(report.error or "the report was cancelled")
        return report

    def _ask(self, model: type[Answer], method: str, path: str, **options: Any) -> Answer:
        return model.model_validate_json(self._client.request(method, path, **options).content)

    def _pages(self, model: type[Page[Answer]], path: str) -> Iterator[Answer]:
        cursor = None
        while True:
            page = self._ask(model, "GET", path, params={"cursor": cursor})
            yield from page.items
            if (cursor := page.next) is None:
                return


def _at(campaign_id: str, *rest: str) -> str:
    if not campaign_id.strip("."):
        raise InputError(f"{campaign_id!r} is not a campaign's id")
    return "/".join(["/campaigns", quote(campaign_id, safe=""), *rest])


def _key() -> str:
    return secrets.token_hex(16)


def _body(plan: PlanLike) -> dict[str, Any]:
    if isinstance(plan, str | Path):
        plan = files.load(plan, Plan)
    elif not isinstance(plan, Plan):
        plan = files.validate(dict(plan), Plan, "the plan")
    return plan.model_dump(mode="json")
