"""From a plan to the request of each point, and the dry run that checks them all."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from testbed import files
from testbed.errors import InputError
from testbed.phy.receivers import registry
from testbed.protocol.api import Capture, CaptureRequest, Check
from testbed.protocol.api_request import LinkSettings
from testbed.protocol.campaigns import CheckedPoint, DryRun, Plan, Values

__all__ = ["capture_caps", "describe", "dry_run", "show_value"]

_PINNED = (
    "packets",
    "frequency_hz",
    "offset_hz",
    "sample_rate_hz",
    "relay_mode",
    "source_gain_db",
    "relay_rx_gain_db",
    "relay_gain_db",
    "destination_gain_db",
)
_PROBLEMS_SHOWN = 10
_MOST_RECEIVERS = 8
# Rough costs on a small computer. The service's own recent captures correct their scale.
_SETUP_S = 0.3
_OVERHEAD_BYTES = 30_000
_LOG_BYTES_A_PACKET = 60


def describe(values: Values) -> str:
    """A point's values in a line.

    >>> describe({"frequency_hz": 2.41e9, "pilots": 8})
    'frequency_hz = 2.41 GHz, pilots = 8'
    """
    shown = (f"{name} = {show_value(name, value)}" for name, value in values.items())
    return ", ".join(shown) or "the only point"


def show_value(name: str, value: float | str) -> str:
    """A swept setting's value as a user would write it."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    return files.format_hertz(value) if name.endswith("_hz") else f"{value:g}"


def capture_caps(plan: Plan, request: CaptureRequest) -> tuple[int, int]:
    """The fewest and the most captures that the stop rule lets one point count."""
    rule = plan.stop
    most = rule.max_captures
    if rule.max_bits:
        bits = (request.packets or 1) * request.link.resolve().bits_per_packet
        most = min(most, math.ceil(rule.max_bits / bits))
    has_target = rule.errors or rule.width or rule.ber_below
    return min(rule.min_captures, most) if has_target else most, most


def dry_run(
    plan: Plan,
    check: Callable[[CaptureRequest], Check],
    free_bytes: int,
    history: Sequence[Capture] = (),
) -> DryRun:
    """Check every point, and estimate time and disk.

    `check` lays a request over the bench's defaults, or raises `InputError`. `history` is some
    recent captures, which set the pace.
    """
    bench = check(CaptureRequest())
    pace, timed = _pace(history)
    points: list[CheckedPoint] = []
    captures, seconds, disk = [0, 0], [0.0, 0.0], [0, 0]
    for values in plan.sweep.points:
        try:
            asked = _request(plan, values, bench.settings)
            checked = check(asked)
            request = _pinned(plan, asked, checked.settings)
        except InputError as error:
            points.append(CheckedPoint(values=values, problem=str(error)))
            continue
        points.append(CheckedPoint(values=values, request=request))
        each_s = pace * _nominal_s(checked.samples or 0, request.sample_rate_hz, plan.receivers)
        log_bytes = _LOG_BYTES_A_PACKET * (request.packets or 0) * len(plan.receivers)
        for end, count in enumerate(capture_caps(plan, request)):
            captures[end] += count
            seconds[end] += count * max(each_s, plan.interval_s)
            disk[end] += count * ((checked.disk_bytes or 0) + log_bytes + _OVERHEAD_BYTES)

    refused = [f"{describe(point.values)}: {point.problem}" for point in points if point.problem]
    skipping = plan.out_of_range == "skip" and len(refused) < len(points)
    if len(refused) > _PROBLEMS_SHOWN:
        refused[_PROBLEMS_SHOWN:] = [f"{len(refused) - _PROBLEMS_SHOWN} more points like these"]
    problems = [] if skipping else refused
    warnings = [f"skipping {line}" for line in refused] if skipping else []
    room = f"but the data folder has room for {free_bytes / 1e9:.3g} GB"
    if disk[0] > free_bytes:
        problems.append(f"it needs at least {disk[0] / 1e9:.3g} GB, {room}")
    elif disk[1] > free_bytes:
        warnings.append(f"it may need {disk[1] / 1e9:.3g} GB, {room}: it would wait for space")
    return DryRun(
        ok=not problems,
        problems=problems,
        warnings=warnings,
        simulated=bench.simulated,
        points=points,
        captures=(captures[0], captures[1]),
        seconds=(seconds[0], seconds[1]),
        timed_captures=timed,
        disk_bytes=(disk[0], disk[1]),
        disk_free_bytes=free_bytes,
    )


def _request(plan: Plan, values: Values, bench: Mapping[str, Any]) -> CaptureRequest:
    fields = plan.capture.model_dump(exclude_none=True)
    for name, value in values.items():
        if name in LinkSettings.model_fields:
            fields["link"][name] = value
        elif name.startswith("simulation."):
            fields = _with(fields, name.split("."), value)
        elif name.endswith("_relative_db"):
            gain = name.replace("_relative", "")
            base = fields.get(gain, bench[gain])
            if base is None:
                raise InputError(f"there is no {gain} to start from: set it under [capture]")
            fields[gain] = round(base + value, 9)
        else:
            fields[name] = value
    return files.validate(fields, CaptureRequest, "capture")


def _with(table: Any, path: Sequence[str], value: float | str) -> Any:
    """`table` with `value` at `path`. A number in the path is a place in a list, from 0."""
    if not path:
        return value
    key, *rest = path
    if not key.isdecimal():
        table = table if isinstance(table, dict) else {}
        return table | {key: _with(table.get(key), rest, value)}
    items, place = table if isinstance(table, list) else [], int(key)
    if place > len(items):
        raise InputError(
            f"the sweep sets item {place} of a list that has {len(items)}, counting from 0: give "
            "the whole list under [capture.simulation]"
        )
    old = items[place] if place < len(items) else None
    return [*items[:place], _with(old, rest, value), *items[place + 1 :]]


def _pinned(plan: Plan, asked: CaptureRequest, settings: Mapping[str, Any]) -> CaptureRequest:
    """A request that leaves nothing open, so that editing a bench file cannot change a point."""
    fields = {name: settings[name] for name in (*_PINNED, "added_phase_noise")}
    return CaptureRequest.model_validate(
        fields
        | {
            "link": {"preset": "radio"} | settings["link"],
            "receivers": _built_in_first(plan.receivers),
            "simulation": asked.simulation,
            "cancel_tones": asked.cancel_tones,
            "added_cfo_hz": asked.added_cfo_hz,
        }
    )


def _built_in_first(names: Sequence[str]) -> tuple[str, ...]:
    """A capture fails with its first receiver, so that must not be a user's."""
    first = next((name for name in names if name in registry.built_in()), "joint")
    ordered = tuple(dict.fromkeys([first, *names]))
    if len(ordered) > _MOST_RECEIVERS:
        raise InputError(f"one of the {_MOST_RECEIVERS} receivers must be a built-in one")
    return ordered


def _nominal_s(samples: int, rate_hz: float | None, receivers: Sequence[str]) -> float:
    known = registry.built_in()
    analysis = sum(known.get(name, registry.Receiver(name)).seconds_a_sample for name in receivers)
    return _SETUP_S + samples * (analysis + (1 / rate_hz if rate_hz else 0.0))


def _pace(history: Sequence[Capture]) -> tuple[float, int]:
    """How much longer than nominal this service's captures take, and how many show it."""
    ratios = [
        (capture.finished_at - capture.started_at).total_seconds()
        / _nominal_s(result.samples, result.sample_rate_hz, capture.request.receivers)
        for capture in history
        if capture.origin == "radios" and capture.started_at and capture.finished_at
        if (result := capture.result)
    ]
    return statistics.median(ratios) if ratios else 1.0, len(ratios)
