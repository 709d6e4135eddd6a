"""The doctor's verdict on whether each radio's host keeps up with the bench's sample rate."""

from testbed.bench.doctor.finding import Finding
from testbed.bench.probes import End
from testbed.bench.reach import Reach
from testbed.errors import TestbedError
from testbed.radios import Role

_NAME = "sample rate"
_SUSTAIN_S = 2.0  # several times the longest queue that could hide a slow host
_LEAST_SHARE = 0.75  # the rest may still be in the radio's queue
_SENDERS: dict[Role, Role] = {"relay": "source", "destination": "relay"}
_DIRECT: dict[Role, Role] = {"destination": "source"}


def check_throughput(reach: Reach, working: set[Role]) -> Finding:
    """Receive on each working radio in turn, while the one before it sends."""
    bench = reach.bench
    simulated = all(node.simulated for node in bench.nodes.values())
    waits = simulated and not bench.air.get("wall_clock")
    figures, faults, starved = [], 0, False
    senders = _DIRECT if bench.relay_mode == "direct" else _SENDERS
    for role, sender in senders.items():
        if role not in working:
            continue
        listener = End(role, bench.settings(role).model_copy(update={"tx": None}))
        roles, emitter = [role], None
        if sender in working:
            roles.append(sender)
            emitter = End(sender, bench.settings(sender).model_copy(update={"rx": None}))
        try:
            got = reach.prober(*roles).sustain(listener, emitter, 0.01 if waits else _SUSTAIN_S)
        except TestbedError as error:
            return Finding(_NAME, "failed", str(error))
        if got is None:
            return Finding(_NAME, "skipped", f"the {role}'s agent is too old to measure it")
        rate_hz = got.samples / got.seconds
        figures.append(f"the {role} took {rate_hz / 1e6:.2f} MS/s with {got.gaps} gaps")
        if got.underflows:
            figures.append(f"the {sender} ran dry {got.underflows} times")
        faults += got.gaps + got.underflows
        starved |= rate_hz < _LEAST_SHARE * bench.sample_rate_hz and not waits
    if not figures:
        return Finding(_NAME, "skipped", "no receiver is working")
    if waits and not faults:
        detail = "the simulated air waits for any host; wall_clock = true in [air] tests this one"
        return Finding(_NAME, "ok", detail)
    detail = f"of {bench.sample_rate_hz / 1e6:g} MS/s, {'; '.join(figures)}"
    if not faults and not starved:
        return Finding(_NAME, "ok", detail)
    remedy = (
        "lower sample_rate_hz, stop other programs that use the host or the radio, or give each "
        "radio a USB controller or a network link of its own"
    )
    return Finding(_NAME, "failed" if starved or faults > 1 else "warning", detail, remedy)
