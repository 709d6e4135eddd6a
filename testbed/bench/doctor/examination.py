"""Checks a bench from the libraries up, and says how to mend each failure."""

from collections.abc import Iterator
from pathlib import Path

from testbed import files
from testbed.bench.doctor._throughput import check_throughput
from testbed.bench.doctor.finding import Finding, Status
from testbed.bench.doctor.hop_checks import check_hops
from testbed.bench.hops import level_dbfs
from testbed.bench.probes import End
from testbed.bench.reach import Reach
from testbed.emulation.air import air_settings
from testbed.emulation.air.server import air_table
from testbed.errors import TestbedError
from testbed.files import format_hertz
from testbed.phy.receivers import registry as receivers
from testbed.radios import Bench, Calibration, Role, registry
from testbed.radios.addresses import uhd_searches_network
from testbed.radios.bench import STREAM_DELAY_S
from testbed.radios.registry import check_library


def examine(reach: Reach, calibration: Path | None = None) -> Iterator[Finding]:
    """Each check as it is made. One that depends on a failed one is skipped."""
    bench = reach.bench
    try:
        if any(node.simulated for node in bench.nodes.values()):
            air_settings(air_table(bench))
    except TestbedError as error:
        yield Finding("bench file", "failed", str(error))
        return
    yield _bench_file(bench)
    if calibration is not None and calibration.exists():
        yield _calibration(bench, files.load(calibration, Calibration))

    broken: set[str] = set()
    local = {node.profile.driver for role, node in bench.nodes.items() if role not in reach.agents}
    for driver in sorted(local):
        if registry.find(driver).check_library:
            try:
                yield Finding(f"{driver} libraries", "ok", check_library(driver))
            except TestbedError as error:
                broken.add(driver)
                yield Finding(f"{driver} libraries", "failed", str(error))

    yield from _installed_receivers()

    working: set[Role] = set()
    for role, node in bench.nodes.items():
        if node.profile.driver in broken and role not in reach.agents:
            yield Finding(f"{role} radio", "skipped", "its libraries do not work")
            continue
        check = _radio(reach, role)
        if check.status != "failed":
            working.add(role)
        yield check

    yield _service(reach)
    yield from check_hops(reach, working, bench.default_link)
    yield check_throughput(reach, working)


def _installed_receivers() -> Iterator[Finding]:
    for name in receivers.names():
        if name not in receivers.built_in():
            try:
                source_hash = receivers.registered(name, truth=True).source_hash
                yield Finding(f"receiver {name}", "ok", f"installed, with source {source_hash}")
            except TestbedError as error:
                yield Finding(f"receiver {name}", "warning", str(error))


def _bench_file(bench: Bench) -> Finding:
    bands = [bench.frequency_hz, bench.frequency_hz + bench.offset_hz][: len(bench.roles) - 1]
    detail = (
        f"{' then '.join(map(format_hertz, bands))}, {bench.sample_rate_hz / 1e6:g} MS/s, "
        f"relay mode {bench.relay_mode}{', on one radio' * bench.one_radio}"
    )
    if not bench.nodes:
        return Finding("bench file", "failed", "it names no radio", "start from `testbed init`")
    addresses = [node.address for node in bench.nodes.values() if not node.simulated]
    for address in addresses:
        if addresses.count(address) > 1 and "FILL-IN" not in address and not bench.one_radio:
            remedy = "give each its own, unless each is attached to a different host"
            if bench.relay_mode == "direct":
                remedy += ". If they are one radio, set one_radio = true"
            return Finding("bench file", "warning", f"two radios have address {address!r}", remedy)
    for role, node in bench.nodes.items():
        physical_usrp = node.profile.driver == "usrp" and not node.simulated
        if physical_usrp and uhd_searches_network(node.address, node.profile):
            problem = f"UHD broadcasts on every network to find the {role} by {node.address!r}"
            remedy = f'set {role}.address = "addr=HOST", as uhd_find_devices lists it'
            return Finding("bench file", "warning", f"{detail}; {problem}", remedy)
    waits = bench.relay is None or (bench.relay.simulated and not bench.air.get("wall_clock"))
    if bench.relay_mode == "stream" and bench.stream_delay_s < STREAM_DELAY_S / 2 and not waits:
        problem = (
            f"the relay is late if its host pauses for {bench.stream_delay_s * 2e3 / 3:.0f} ms"
        )
        remedy = f"set stream_delay_s = {STREAM_DELAY_S:g}, unless its captures are never late"
        return Finding("bench file", "warning", f"{detail}; {problem}", remedy)
    return Finding("bench file", "ok", detail)


def _calibration(bench: Bench, saved: Calibration) -> Finding:
    for role, node in bench.nodes.items():
        figures = getattr(saved, role)
        if figures is None and role in bench.roles:
            detail = f"it has no figures for the {role}"
            return Finding("calibration", "warning", detail, "run `testbed calibrate`")
        if figures is not None and figures.address != node.address:
            detail = f"it is not used for the {role}, whose address has changed"
            return Finding("calibration", "warning", detail, "run `testbed calibrate`")
    return Finding("calibration", "ok", f"measured {saved.measured}")


def _radio(reach: Reach, role: Role) -> Finding:
    """Open it, set it as a capture would, and receive on it if its role does."""
    bench, name = reach.bench, f"{role} radio"
    settings = bench.settings(role)
    try:
        if (agent := reach.agents.get(role)) is not None:
            detail = f"{agent.radio}, through agent {agent.name!r}"
            detail += f" (testbed {', '.join(filter(None, (agent.version, agent.libraries)))})"
        else:
            radio = reach.open(role)
            radio.configure(settings)
            if role == "relay":
                radio.limits.check_relay_mode(bench.relay_mode)
            detail = radio.description
        if settings.rx is not None:
            listener = End(role, settings.model_copy(update={"tx": None}))
            floor_dbfs = level_dbfs(reach.prober(role).probe(listener).samples)
            detail += f"; noise floor {floor_dbfs:.1f} dBFS at {settings.rx.gain_db:g} dB of gain"
    except TestbedError as error:
        return Finding(name, "failed", str(error))
    most_hz = registry.find(bench.node(role).profile.driver).sustained_rate_hz
    if most_hz and bench.sample_rate_hz > most_hz:
        remedy = f"lower sample_rate_hz to {most_hz / 1e6:g} MS/s, or long captures will have gaps"
        return Finding(
            name, "warning", f"{detail}; its link to the host cannot carry this rate", remedy
        )
    return Finding(name, "ok", detail)


def _service(reach: Reach) -> Finding:
    url, error = reach.client.url, reach.service_error
    if error is not None:
        if error.status in (401, 403):
            remedy = "set TESTBED_TOKEN to the token that `testbed serve` printed or was given"
            return Finding("service", "failed", f"{url}: {error}", remedy)
        if error.status is not None:
            remedy = "set `service` in the bench file to the address that `testbed serve` prints"
            return Finding("service", "failed", f"{url} is not a working service: {error}", remedy)
        if "CERTIFICATE" in str(error) or "SSL" in str(error):
            return Finding("service", "failed", str(error))
        remedy = "start `testbed serve`, or mend `service` in the bench file"
        return Finding("service", "warning", f"nothing answers at {url}", remedy)
    try:
        status = reach.client.status()
    except TestbedError as failure:
        return Finding("service", "failed", str(failure))
    detail = f"version {status.version} at {url}"
    if missing := [
        role for role in reach.bench.roles if all(node.role != role for node in reach.nodes)
    ]:
        remedy = f"start `testbed agent --role {missing[0]}` with this bench file"
        # With none at all, the doctor is being run before the agents are started.
        verdict: Status = "failed" if reach.nodes else "warning"
        return Finding("service", verdict, f"{detail}; no agent for {', '.join(missing)}", remedy)
    if not status.ready:
        return Finding("service", "warning", f"{detail}; it is waiting: {status.waiting_for}")
    agents = "all three agents" if len(reach.nodes) == 3 else "the source and the destination"
    return Finding("service", "ok", f"{detail}, with {agents}")
