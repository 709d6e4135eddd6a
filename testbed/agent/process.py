"""One agent, from opening its radio to closing it."""

import asyncio
import gc
import logging
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from testbed import __version__
from testbed._signals import ending_signals
from testbed.agent._bench_file import BenchFile
from testbed.agent.connection import Connection, register
from testbed.agent.dial import Dialler, UnreachableError
from testbed.agent.job import JobContext, Part
from testbed.agent.roles.destination import Destination
from testbed.agent.roles.relay import Relay
from testbed.agent.roles.source import Source
from testbed.agent.simulation import Simulation
from testbed.agent.spool import Spool
from testbed.agent.station import Station
from testbed.agent.upload import Uploader
from testbed.emulation.air.settings import air_settings
from testbed.emulation.opening import open_radio
from testbed.errors import InputError
from testbed.protocol.agent_plan import CapturePlan, Defaults, Node, Safety
from testbed.radios import Bench, Range, Role, registry
from testbed.radios._duplex import split

log = logging.getLogger(__name__)

_ENQUIRY_S = 8.0
_CLOSE_S = 5.0


def run(
    role: Role,
    bench: Bench,
    token: str,
    *,
    spool: Path,
    name: str | None = None,
    air: str | None = None,
    bench_file: str | None = None,
) -> None:
    """Serve as `role` until interrupted, terminated or hung up on, and leave the radio silent.

    On a bench with one radio, the source serves as the destination too.
    Given the `bench_file` that `bench` was read from, it takes up new calibrations as it runs.
    Raises `TestbedError` if the radio cannot be opened, or the service refuses this agent.
    """
    dialler = Dialler(bench.service, token, Path(bench.ca_file) if bench.ca_file else None)
    if bench.one_radio and role == "destination":
        raise InputError(
            "with one_radio, the source's agent is the destination too: "
            "start only `testbed agent --role source`"
        )
    roles = bench.roles if bench.one_radio and role == "source" else (role,)
    nodes = [describe(bench, each, name or socket.gethostname()) for each in roles]
    own_files = {each: BenchFile(bench_file, each) for each in roles if bench_file is not None}
    with suppress(asyncio.CancelledError):
        asyncio.run(_serve(dialler, nodes, bench, spool, air, own_files))


def describe(bench: Bench, role: Role, name: str) -> Node:
    """An agent's registration, as far as its file tells without opening the radio."""
    own, settings = bench.node(role), bench.settings(role)
    limits = own.profile.limits
    return Node(
        role=role,
        name=name[:200],
        driver=own.profile.driver,
        radio=own.profile.name[:200],
        simulated=own.simulated,
        software=__version__,
        takes_direct=True,
        one_radio=bench.one_radio,
        limits=limits,
        safety=Safety(
            bands_hz=tuple(Range(*band) for band in own.bands_hz),
            max_tx_gain_db=(
                limits.tx_gain_db.low if own.max_tx_gain_db is None else own.max_tx_gain_db
            ),
        ),
        defaults=Defaults(
            frequency_hz=bench.frequency_hz,
            offset_hz=bench.offset_hz,
            sample_rate_hz=bench.sample_rate_hz,
            relay_mode=bench.relay_mode,
            link=bench.default_link,
            rx_gain_db=settings.rx.gain_db if settings.rx else None,
            tx_gain_db=settings.tx.gain_db if settings.tx else None,
        ),
        takes_added_cfo=True,
    )


async def _serve(
    dialler: Dialler,
    nodes: list[Node],
    bench: Bench,
    spool: Path,
    air: str | None,
    bench_files: dict[Role, BenchFile],
) -> None:
    task, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert task is not None
    for number in {signal.SIGINT, signal.SIGTERM, *ending_signals()}:
        try:
            loop.add_signal_handler(number, task.cancel)
        except NotImplementedError:  # on Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))

    # Opening a radio silences it, which a second agent must not do to a live one's. But with no
    # service to ask, it must not wait: a killed agent may have left this radio transmitting.
    with suppress(UnreachableError, TimeoutError):
        async with asyncio.timeout(_ENQUIRY_S):
            for node in nodes:
                await (await register(dialler, node, enquiry=True))[0].close()

    casts = [_cast(node, bench, spool, air) for node in nodes]
    role, driver, found = nodes[0].role, nodes[0].driver, dict[str, object]()
    if registry.find(driver).check_library:
        found["libraries"] = registry.check_library(driver)[:200]
    radio = open_radio(bench, role, air=air)
    found |= {"radio": radio.description[:200], "limits": radio.limits}
    if getattr(radio, "integer_samples", False):
        found["integer_samples"] = air is None or air_settings(bench.air).destination.bits <= 16
    chains = split(radio, bench.settings(role).ppm) if bench.one_radio else (radio,)
    stations, connections = [], []
    for node, chain, (cast, uploader) in zip(nodes, chains, casts, strict=True):
        own_file = bench_files.get(node.role)
        stations.append(Station(node.model_copy(update=found), bench, chain, cast, own_file))
        connections.append(Connection(dialler, stations[-1], uploader))
    gc.freeze()  # a collection that walked every library would outlast a streaming relay's delay
    running = [asyncio.create_task(connection.run()) for connection in connections]
    try:
        log.info("the %s has opened its radio: %s", role, found["radio"])
        ended, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        ended.pop().result()
    finally:
        try:
            for each in running:
                each.cancel()
            await asyncio.wait(running)
        finally:
            for station in stations:
                station.close("the agent was shut down", _CLOSE_S)
            radio.close()
            log.info("the %s has closed its radio", role)


def _cast(
    node: Node, bench: Bench, spool: Path, air: str | None
) -> tuple[Callable[[JobContext, CapturePlan], Part], Uploader | None]:
    """What makes this role's part in each capture, and a destination's uploader."""
    if node.role == "source":
        return Source, None
    if node.role == "relay":
        return partial(Relay, stream_delay_s=bench.stream_delay_s), None
    uploader = Uploader(Spool(spool))
    simulation = Simulation(air, bench.air) if air and node.simulated else None
    cast = partial(Destination, spool=uploader.spool, upload=uploader.add, simulation=simulation)
    return cast, uploader
