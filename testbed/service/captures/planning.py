"""From a request and the agents' registrations to the plan of a capture, or a refusal."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from testbed.emulation.air.settings import air_settings
from testbed.errors import InputError
from testbed.protocol.agent_plan import (
    DATATYPE_BYTES,
    ROLES,
    CapturePlan,
    Datatype,
    Node,
    Role,
    check_plan,
)
from testbed.protocol.api import CaptureRequest, Check, ServiceLimits
from testbed.protocol.api_request import DEFAULT_PACKETS
from testbed.radios.bench import roles_in
from testbed.radios.settings import check_offset

_SHARED = {"frequency_hz", "offset_hz", "sample_rate_hz", "relay_mode"}
_GAINS: dict[str, tuple[Role, str]] = {
    "source_gain_db": ("source", "tx_gain_db"),
    "relay_rx_gain_db": ("relay", "rx_gain_db"),
    "relay_gain_db": ("relay", "tx_gain_db"),
    "destination_gain_db": ("destination", "rx_gain_db"),
}


def resolve(
    request: CaptureRequest, nodes: Mapping[Role, Node], limits: ServiceLimits
) -> CapturePlan:
    """Lay `request` over the bench's defaults. Raises `InputError` if any node would refuse it.

    The source's bench file gives the shared defaults, and each agent's own gives its gains.
    """
    defaults = next(nodes[role] for role in ROLES if role in nodes).defaults
    values: dict[str, Any] = defaults.model_dump(include=_SHARED)
    for name, (role, own) in _GAINS.items():
        values[name] = getattr(nodes[role].defaults, own) if role in nodes else None
    values |= request.model_dump(include=_SHARED | set(_GAINS), exclude_none=True)
    plan = CapturePlan(
        link=request.link.resolve(dataclasses.asdict(defaults.link)),
        packets=None if request.continuous else request.packets or DEFAULT_PACKETS,
        seed=request.seed or 0,
        added_phase_noise=request.added_phase_noise,
        added_cfo_hz=request.added_cfo_hz,
        air=request.simulation,
        datatype=_datatype(request, nodes.get("destination")),
        **values,
    )
    if not math.isfinite(plan.frequency_hz + plan.offset_hz):
        raise InputError("frequency_hz and offset_hz are far beyond any radio")
    has_no_relay = defaults.relay_mode == "direct" and not (plan.offset_hz or "relay" in nodes)
    for name in ("relay_mode", "relay_gain_db", "relay_rx_gain_db"):
        if has_no_relay and (value := getattr(plan, name)) not in (None, "direct"):
            raise InputError(
                f"{name} is {value!r}, but this bench is a direct link. For a relay, give its "
                "file offset_hz and a [relay] table, and start the relay's agent"
            )
    _check_length(samples_of(plan) or 0, limits)
    check_plan(plan, nodes.values())
    return plan


def check_air(request: CaptureRequest) -> None:
    """Refuse a change that the simulated air would not understand."""
    if request.simulation:
        air_settings(request.simulation)


def check_alone(request: CaptureRequest, limits: ServiceLimits) -> None:
    """What can be refused before any agent has said what its radio can do."""
    link = request.link.resolve()
    _check_length((request.packets or 0) * link.packet_samples, limits)
    if request.relay_mode == "direct":
        return
    if request.offset_hz is not None and (request.sample_rate_hz or not request.offset_hz):
        check_offset(request.offset_hz, request.sample_rate_hz or 1.0)


def samples_of(plan: CapturePlan) -> int | None:
    """The length of the whole recording; None if it runs until stopped."""
    return None if plan.window_samples is None else plan.training_samples + plan.window_samples


def bytes_of(plan: CapturePlan) -> int:
    """The disk space that is sure to be needed."""
    return (samples_of(plan) or 0) * DATATYPE_BYTES[plan.datatype]


def describe(plan: CapturePlan, nodes: Mapping[Role, Node]) -> Check:
    samples = samples_of(plan)
    passes = 2 if plan.relay_mode == "store" else 1
    used = [node for role, node in nodes.items() if role in roles_in(plan.relay_mode)]
    return Check(
        settings=plan.model_dump(mode="json"),
        simulated=any(node.simulated for node in used),
        samples=samples,
        seconds=None if samples is None else passes * samples / plan.sample_rate_hz,
        disk_bytes=None if samples is None else bytes_of(plan),
    )


def _datatype(request: CaptureRequest, destination: Node | None) -> Datatype:
    """Integers take half the room, and are used wherever they lose nothing."""
    if destination is None or not destination.integer_samples:
        return "cf32_le"
    converter = request.simulation.get("destination")
    bits = converter.get("bits") if isinstance(converter, dict) else None
    return "ci16_le" if bits is None or bits in range(17) else "cf32_le"


def _check_length(samples: int, limits: ServiceLimits) -> None:
    if samples > limits.capture_samples:
        raise InputError(
            f"this capture would be {samples} samples long, but the limit is "
            f"{limits.capture_samples}: ask for fewer packets, or run a campaign"
        )
