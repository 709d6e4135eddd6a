"""A whole testbed on this machine: the simulated air, the agents and the service.

Each is a real process, on loopback. None outlives the process that started it.
"""

import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from testbed.bench.local.process import Process, stop_all
from testbed.client import Client
from testbed.emulation.air import RemoteAir
from testbed.errors import InputError, TestbedError
from testbed.radios import ROLES, Role, load_bench

_START_S = 240.0
# The user's own settings must not point these processes at another service.
_OWN_ENVIRONMENT = {"TESTBED_URL": "", "TESTBED_CA_FILE": "", "TESTBED_TOKEN": ""}


class LocalAgents:
    """The air and the agents, which dial `url` until it answers.

    `radio` is a shipped bench or a bench file. Logs and the spool go in `folder`.
    """

    def __init__(
        self,
        url: str,
        token: str,
        folder: Path,
        radio: str | Path = "sim",
        ca_file: Path | None = None,
    ) -> None:
        bench = load_bench(radio)
        self.roles = tuple(role for role in ROLES if role in bench.roles or role in bench.nodes)
        self.agent_roles = self.roles[:1] if bench.one_radio else self.roles
        """Those with a process of their own. One radio's agent plays two roles."""
        for role in self.roles:
            if not bench.node(role).simulated:
                raise InputError(
                    f"the {role} of {radio} is a real radio: start its agent with `testbed agent`"
                )
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        self.folder, self.spool = folder, folder / "spool"
        self._exit = ExitStack()
        port = self._exit.enter_context(_reserved_port())
        self.air_address = f"127.0.0.1:{port}"
        self._env = _OWN_ENVIRONMENT | {"TESTBED_AGENT_TOKEN": token}
        self._options = ["--bench", radio, "--url", url, "--air", self.air_address]
        self._options += ["--ca-file", ca_file] if ca_file else []
        arguments = ["--port", port, "--bench", radio]
        self.processes = {
            "air": Process("testbed.emulation.air", arguments, folder / "air.log", {})
        } | {str(role): self.agent(role) for role in self.agent_roles}

    def agent(self, role: Role, name: str | None = None) -> Process:
        """An agent's process, not yet started."""
        name = name or role
        arguments = ["agent", "--role", role, "--name", name, "--spool", self.spool, *self._options]
        return Process("testbed.cli", arguments, self.folder / f"{name}.log", self._env)

    def start(self) -> None:
        """Start whichever are not running."""
        air = self.processes["air"]
        air.start()
        _await(lambda: self.transmitters() is not None, [air], "the simulated air")
        for role in self.agent_roles:
            self.processes[role].start()

    def transmitters(self) -> dict[Role, str]:
        """Those that the air hears, each with what it sends."""
        with RemoteAir(self.air_address) as air:
            return air.transmitters()

    def stop(self) -> None:
        self._exit.callback(self.processes["air"].stop)
        with self._exit:
            stop_all(self.processes[role] for role in self.agent_roles)


@contextmanager
def simulated_agents(
    url: str, token: str, data: Path, radio: str | Path = "sim", ca_file: Path | None = None
) -> Iterator[LocalAgents]:
    """Agents for a service that runs in this process."""
    agents = LocalAgents(url, token, data / "local", radio, ca_file)
    try:
        agents.start()
        yield agents
    finally:
        agents.stop()


class LocalTestbed:
    """The service and its agents. As a context manager, it is ready for captures inside.

    `testbed["relay"]` is that process; the others are source, destination, air and service.
    `route` maps the service's address to the one that the agents dial, for a proxy between them.
    """

    def __init__(
        self,
        data: Path,
        radio: str | Path = "sim",
        *,
        service_arguments: Sequence[object] = (),
        service_env: Mapping[str, str] | None = None,
        route: Callable[[str], str] = str,
    ) -> None:
        self.data = data.resolve()
        self.token, self.agent_token = secrets.token_hex(24), secrets.token_hex(24)
        with ExitStack() as stack:
            port = stack.enter_context(_reserved_port())
            self.url = f"http://127.0.0.1:{port}"
            self.agents = LocalAgents(route(self.url), self.agent_token, self.data / "local", radio)
            self.client = stack.enter_context(Client(self.url, self.token))
            self._exit = stack.pop_all()
        tokens = {"TESTBED_TOKEN": self.token, "TESTBED_AGENT_TOKEN": self.agent_token}
        service = Process(
            "testbed.cli",
            ["serve", "--port", port, "--data", self.data, *service_arguments],
            self.agents.folder / "service.log",
            _OWN_ENVIRONMENT | tokens | dict(service_env or {}),
        )
        self.processes = self.agents.processes | {"service": service}

    def __getitem__(self, name: str) -> Process:
        return self.processes[name]

    def start(self) -> None:
        """Wake what is frozen, start what is not running, and wait for the agents to register."""
        for process in self.processes.values():
            process.thaw()
        self["service"].start()
        self.agents.start()
        _await(
            lambda: len(self.client.nodes()) == len(self.agents.roles),
            list(self.processes.values()),
            "the service and its agents",
        )

    def transmitters(self) -> dict[Role, str]:
        """Those that the air hears, each with what it sends."""
        return self.agents.transmitters()

    def require_running(self) -> None:
        """Raise `TestbedError`, with its last words, if any process has ended."""
        for process in self.processes.values():
            process.require_running()

    def stop(self) -> None:
        self._exit.callback(self.agents.stop)
        with self._exit:
            stop_all(self[name] for name in ("service", *self.agents.agent_roles))

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


@contextmanager
def private_service(data: Path) -> Iterator[Client]:
    """A service with no agents on an existing data folder, to get at what is stored there."""
    if not (data / "campaigns").is_dir():
        raise InputError(f"{data} holds no campaign: name the service's folder with --data")
    (data / "local").mkdir(exist_ok=True)
    token = secrets.token_hex(24)
    tokens = {"TESTBED_TOKEN": token, "TESTBED_AGENT_TOKEN": secrets.token_hex(24)}
    with _reserved_port() as port, Client(f"http://127.0.0.1:{port}", token) as client:
        arguments = ["serve", "--port", port, "--data", data.resolve()]
        log = data / "local" / "service.log"
        service = Process("testbed.cli", arguments, log, _OWN_ENVIRONMENT | tokens)
        try:
            service.start()
            _await(lambda: client.nodes() is not None, [service], "the service")
            yield client
        finally:
            service.stop()


@contextmanager
def _reserved_port() -> Iterator[int]:
    """A free port. Linux lets it stay bound, so that nobody takes it while its server restarts."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield port


def _await(ready: Callable[[], bool], processes: Sequence[Process], what: str) -> None:
    deadline = time.monotonic() + _START_S
    while time.monotonic() < deadline:
        for process in processes:
            process.require_running()
        try:
            if ready():
                return
        except TestbedError:
            pass  # not listening yet
        time.sleep(0.05)
    folder = processes[0].log_path.parent
    raise TestbedError(f"{what} did not start in {_START_S:g} s: see the logs in {folder}")
