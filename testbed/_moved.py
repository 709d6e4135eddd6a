"""Modules that a release had under another path. Programs that import the old path still run.

An old path gives the very module that the new one does. Nothing is imported until it is asked for.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "agent.destination": "agent.roles.destination",
    "agent.probe": "agent.roles.probe",
    "agent.relay": "agent.roles.relay",
    "agent.scribe": "agent.disk_writer",
    "agent.source": "agent.roles.source",
    "agent.timing": "agent.roles.timing",
    "analysis.accuracy": "analysis.mse.accuracy",
    "analysis.diagnosis": "analysis.diagnosis.no_packets",
    "analysis.exporting": "analysis.output.exporting",
    "analysis.genie": "analysis.packets.genie",
    "analysis.ledger": "analysis.packets.accounting",
    "analysis.levels": "analysis.diagnosis.levels",
    "analysis.misfits": "analysis.diagnosis.model_checks",
    "analysis.plotting": "analysis.output.plotting",
    "analysis.reference": "analysis.mse.data_aided",
    "analysis.repeats": "analysis.packets.repeats",
    "analysis.report": "analysis.totals",
    "analysis.standards": "analysis.mse.references",
    "analysis.tally": "analysis.packets.bit_errors",
    "analysis.trials": "analysis.mse.sampling",
    "analysis.waveform": "analysis.output.waveform",
    "analysis.windows": "analysis.mse.windows",
    "bench.doctor": "bench.doctor.examination",
    "bench.doctor_check": "bench.doctor.finding",
    "bench.doctor_hops": "bench.doctor.hop_checks",
    "bench.local_child": "bench.local.child",
    "bench.local_process": "bench.local.process",
    "emulation.air.moment": "emulation.air.state",
    "emulation.air.witness": "emulation.air.truth_recorder",
    "emulation.iiod_context": "emulation.pluto.context",
    "emulation.iiod_pluto": "emulation.pluto.board",
    "emulation.iiod_server": "emulation.pluto.iiod_server",
    "emulation.uhd_board": "emulation.usrp.board",
    "emulation.uhd_device": "emulation.usrp.device",
    "emulation.uhd_streamers": "emulation.usrp.streamers",
    "phy.bounds": "phy.theory.bounds",
    "phy.channel": "phy.channel.two_hop",
    "phy.comb": "phy.waveform.test_tones",
    "phy.comparison": "phy.receivers.per_packet",
    "phy.constellation": "phy.waveform.constellation",
    "phy.estimation": "phy.receivers.estimation",
    "phy.header": "phy.waveform.header",
    "phy.joint": "phy.receivers.joint.training",
    "phy.leg": "phy.channel.radio_path",
    "phy.link": "phy.waveform.link",
    "phy.matrices": "phy.theory.matrices",
    "phy.metrics": "phy.theory.metrics",
    "phy.model": "phy.theory.model",
    "phy.one_hop": "phy.receivers.joint.one_hop",
    "phy.oscillator": "phy.channel.oscillator",
    "phy.packet": "phy.waveform.packet",
    "phy.reception": "phy.receivers.reception",
    "phy.reference": "phy.receivers.paper",
    "phy.reference.detector": "phy.receivers.paper.detector",
    "phy.reference.estimator": "phy.receivers.paper.estimator",
    "phy.reference.receivers": "phy.receivers.paper.receivers",
    "phy.sequences": "phy.waveform.sequences",
    "phy.stream": "phy.receivers.stream",
    "phy.sync": "phy.receivers.joint.sync",
    "phy.tracking": "phy.receivers.joint.tracking",
    "phy.truth": "phy.channel.truth",
    "phy.vetting": "phy.receivers.joint.packet_checks",
    "radios.pluto": "radios.pluto.driver",
    "radios.pluto_buffers": "radios.pluto.buffers",
    "radios.usrp": "radios.usrp.driver",
    "radios.usrp_receiver": "radios.usrp.receiver",
    "radios.usrp_sender": "radios.usrp.sender",
    "service.access": "service.http.access",
    "service.analyses": "service.analyses.manager",
    "service.app": "service.http.app",
    "service.campaign_desk": "service.campaigns.manager",
    "service.campaign_run": "service.campaigns.run",
    "service.campaign_store": "service.campaigns.store",
    "service.captures": "service.captures.manager",
    "service.database": "service.storage.database",
    "service.deps": "service.http.dependencies",
    "service.folder": "service.storage.folder",
    "service.inbox": "service.ingest.inbox",
    "service.intake": "service.ingest.intake",
    "service.job": "service.analyses.job",
    "service.kept": "service.analyses.store",
    "service.multipart": "service.http.multipart",
    "service.planning": "service.captures.planning",
    "service.provenance": "service.ingest.provenance",
    "service.queries": "service.storage.queries",
    "service.routes": "service.http.routes",
    "service.routes.agents": "service.http.routes.agents",
    "service.routes.analyses": "service.http.routes.analyses",
    "service.routes.campaigns": "service.http.routes.campaigns",
    "service.routes.captures": "service.http.routes.captures",
    "service.routes.probes": "service.http.routes.probes",
    "service.routes.recordings": "service.http.routes.recordings",
    "service.routes.system": "service.http.routes.system",
    "service.row_log": "service.analyses.packet_log",
    "service.run": "service.captures.lifecycle",
    "service.sequence": "service.captures.attempt",
    "service.tables": "service.storage.tables",
    "service.turns": "service.captures.radio_queue",
    "service.uploads": "service.http.uploads",
    "service.warmth": "service.analyses.warmup",
}


def _new_path(old: str) -> str | None:
    package, _, rest = old.partition(".")
    return f"testbed.{_MOVED[rest]}" if package == "testbed" and rest in _MOVED else None


class Finder:
    """First on `sys.meta_path`, or a folder that an upgrade left behind would be found instead."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        new = _new_path(name)
        if new is None or new.startswith(f"{name}."):  # a package now: see `former_names`
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_path(module.__name__)))


def former_names(package: str) -> Callable[[str], object]:
    """A `__getattr__` for a package that took the path of a module, to offer that one's names."""

    def find(name: str) -> object:
        from importlib.util import find_spec

        # `from package import submodule` asks here before it imports.
        if not name.startswith("_") and find_spec(f"{package}.{name}") is None:
            module = import_module(str(_new_path(package)))
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
