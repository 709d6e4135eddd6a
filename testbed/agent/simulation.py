"""What the destination does for a capture on the simulated air, and not on a real one."""

from dataclasses import dataclass
from typing import Any

from testbed.agent import waveform
from testbed.emulation.air import RemoteAir, TruthRecorder
from testbed.phy.channel.truth import Sent
from testbed.protocol.agent_plan import CapturePlan


@dataclass(frozen=True)
class Simulation:
    """The air's address, and the bench file's `[air]` table."""

    address: str
    table: dict[str, Any]

    def begin(self, plan: CapturePlan) -> TruthRecorder:
        """Set the air up for `plan`, and return what will gather the recording's truth.

        Each seed draws its own channel, unless the bench file fixes one.
        """
        changes: dict[str, Any] = {"seed": self.table.get("seed", plan.seed)} | plan.air
        if plan.relay_mode != "external":
            changes.setdefault("repeater", None)
        elif isinstance(asked := changes.get("repeater", {}), dict):
            fitted = self.table.get("repeater", {})
            changes["repeater"] = {"offset_hz": plan.offset_hz} | fitted | asked
        with RemoteAir(self.address) as air:
            air.override(changes)
        scale, cycle = waveform.scale(plan.link), plan.packets if plan.fits_one_cycle else None
        sent = Sent(
            source_scale=scale,
            training_scale=scale,
            source_period=cycle and cycle * plan.link.packet_samples,
            added_phase_noise=waveform.added_phase_noise(plan),
        )
        return TruthRecorder(self.address, sent)
