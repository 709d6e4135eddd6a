"""What an agent declares about itself, and the plan of one capture that all are given."""

from collections.abc import Iterable
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, JsonValue

from testbed.errors import InputError
from testbed.phy.waveform.link import Link
from testbed.radios.bench import ROLES, Role, check_permitted, roles_in
from testbed.radios.settings import Limits, Range, RelayMode, Settings, Tuning, check_offset

__all__ = [
    "ROLES",
    "Action",
    "CapturePlan",
    "Defaults",
    "Node",
    "Role",
    "Safety",
    "Step",
    "check_plan",
]

Action = Literal["send", "pause", "train", "store", "forward", "record_training", "record"]
Name = Annotated[str, Field(max_length=200)]

Datatype = Literal["cf32_le", "ci16_le"]
DATATYPE_BYTES: dict[Datatype, int] = {"cf32_le": 8, "ci16_le": 4}

MAX_CYCLE_SAMPLES = 1 << 22
_TRAINING_BURSTS = 8


class WireModel(BaseModel):
    """Unknown fields are ignored, so that a newer peer may add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Step(NamedTuple):
    """One command of a capture, and who gets it."""

    role: Role
    action: Action


class CapturePlan(WireModel):
    """One capture, with every default resolved but the gains."""

    link: Link = Link()
    packets: int | None = Field(default=100, ge=1)
    """None runs until stopped."""
    seed: int = Field(default=0, ge=0)
    """Of the payload, and of any added phase noise."""
    frequency_hz: float = Field(gt=0)
    """Of the first hop."""
    offset_hz: float
    """From the first hop to the second."""
    sample_rate_hz: float = Field(gt=0)
    relay_mode: RelayMode
    source_gain_db: float | None = None
    """A gain of None is the one in that agent's own file."""
    relay_rx_gain_db: float | None = None
    relay_gain_db: float | None = None
    destination_gain_db: float | None = None
    added_phase_noise: float = Field(default=0.0, ge=0, le=1)
    """Variance a sample, in rad², of a Wiener process that turns the source's waveform."""
    air: dict[str, JsonValue] = {}
    """Changes to the simulated air, for this capture alone."""
    added_cfo_hz: float = 0.0
    """The source is tuned this far above `frequency_hz`."""
    datatype: Datatype = "cf32_le"
    """Of the recording, in the spool, on the wire and in the data folder."""

    @property
    def roles(self) -> tuple[Role, ...]:
        """Those that take part."""
        return roles_in(self.relay_mode)

    @property
    def trains_apart(self) -> bool:
        """Whether the relay's training has a slot of its own, before the packets."""
        return self.relay_mode in ("loopback", "external")

    @property
    def guard_samples(self) -> int:
        """A packet that starts this close to the start of the window may be cut."""
        return 2 * self.link.symbol_samples

    @property
    def training_samples(self) -> int:
        """The length of the recording's first part, which holds relay bursts alone."""
        return 2 * self.link.burst_samples * _TRAINING_BURSTS if self.trains_apart else 0

    @property
    def window_samples(self) -> int | None:
        """How long the destination records packets for; None until stopped.

        The source is on throughout, so wherever the window falls it holds `packets` whole packets
        clear of both guards. A stored replay is one packet longer, for its seam.
        """
        if self.packets is None:
            return None
        slots = self.packets + (2 if self.relay_mode == "store" else 1)
        return slots * self.link.packet_samples + 2 * self.guard_samples

    @property
    def fits_one_cycle(self) -> bool:
        """Whether the source can hold all the packets at once, and repeat them."""
        return (
            self.packets is not None
            and self.packets * self.link.packet_samples <= MAX_CYCLE_SAMPLES
        )

    @property
    def steps(self) -> tuple[Step, ...]:
        """The `Start` commands of this capture, in order."""
        send, forward = Step("source", "send"), Step("relay", "forward")
        record = Step("destination", "record")
        if self.relay_mode == "direct":
            return send, record
        if self.trains_apart:
            training = Step("relay", "train"), Step("destination", "record_training")
            return *training, send, forward, record
        if self.relay_mode == "store":
            return send, Step("relay", "store"), Step("source", "pause"), forward, record
        return send, forward, record


class Defaults(WireModel):
    """An agent's bench file, for whatever a request leaves open. The gains are its own role's."""

    frequency_hz: float
    offset_hz: float
    sample_rate_hz: float
    relay_mode: RelayMode
    link: Link = Link()
    rx_gain_db: float | None = None
    tx_gain_db: float | None = None


class Safety(WireModel):
    """Where and how loud an agent's own file lets it transmit. No request can change this."""

    bands_hz: tuple[Range, ...] = Field(max_length=100)
    max_tx_gain_db: float

    def check(self, settings: Settings) -> None:
        """Raise `InputError` unless the whole signal lies in one band, at an allowed gain."""
        check_permitted(settings, self.bands_hz, self.max_tx_gain_db)


class Node(WireModel):
    """An agent, as it registers."""

    role: Role
    name: Name
    driver: Name
    radio: Name
    """The model and serial number."""
    simulated: bool
    """Its radio is on the simulated air, whatever the driver."""
    software: Name
    limits: Limits
    safety: Safety
    defaults: Defaults
    libraries: Name = ""
    """The versions of the vendor's libraries on its host."""
    takes_calibration: bool = False
    """It obeys `Calibrate`."""
    takes_added_cfo: bool = False
    """It obeys a plan's `added_cfo_hz`, which an older agent would ignore."""
    integer_samples: bool = False
    """`ci16_le` holds its radio's samples exactly, and it obeys a plan's `datatype`."""
    takes_direct: bool = False
    """It knows relay mode `direct`."""
    one_radio: bool = False
    """The source and the destination are the two chains of one radio."""

    def settings(self, plan: CapturePlan) -> Settings:
        """What this node's radio is set to for `plan`."""
        first_hz, second_hz = plan.frequency_hz, plan.frequency_hz + plan.offset_hz
        rx = tx = None
        if self.role == "source":
            tx = self._tuning("tx", first_hz + plan.added_cfo_hz, plan.source_gain_db)
        elif self.role == "destination":
            heard_hz = first_hz if plan.relay_mode == "direct" else second_hz
            rx = self._tuning("rx", heard_hz, plan.destination_gain_db)
        else:
            tx = self._tuning("tx", second_hz, plan.relay_gain_db)
            if plan.relay_mode != "external":
                rx = self._tuning("rx", first_hz, plan.relay_rx_gain_db)
        return Settings(sample_rate_hz=plan.sample_rate_hz, rx=rx, tx=tx)

    def _tuning(self, chain: str, frequency_hz: float, gain_db: float | None) -> Tuning:
        if gain_db is None:
            gain_db = self.defaults.tx_gain_db if chain == "tx" else self.defaults.rx_gain_db
        if gain_db is None:
            raise InputError(f"no {chain}_gain_db is set, in the request or in the bench file")
        return Tuning(frequency_hz=frequency_hz, gain_db=gain_db)

    def check(self, plan: CapturePlan) -> None:
        """Raise `InputError` if this node cannot, or may not, play its part in `plan`."""
        _check_hops(plan)
        try:
            if plan.relay_mode == "direct" and not self.takes_direct:
                raise InputError("its agent is too old for relay_mode 'direct': upgrade it")
            if plan.relay_mode != "direct" and self.one_radio:
                raise InputError("one radio is both ends, so relay_mode must be 'direct'")
            settings = self.settings(plan)
            self.limits.check(settings)
            self.safety.check(settings)
            if plan.air and not self.simulated:
                raise InputError("the request changes the simulated air, but this radio is real")
            if self.role == "source" and plan.added_cfo_hz:
                self._check_added_cfo(plan)
            if self.role == "relay":
                self.limits.check_relay_mode(plan.relay_mode)
            if self.role != "destination" and plan.relay_mode == "store":
                self._check_store(plan)
        except InputError as error:
            raise InputError(f"{self.role}: {error}") from None

    def _check_added_cfo(self, plan: CapturePlan) -> None:
        if not self.takes_added_cfo:
            raise InputError("its agent is too old for added_cfo_hz: upgrade it")
        if abs(plan.added_cfo_hz) > (most := plan.sample_rate_hz / 4):
            raise InputError(
                f"added_cfo_hz is {plan.added_cfo_hz:g}, but must be within ±{most:g}, a quarter "
                "of the sample rate"
            )

    def _check_store(self, plan: CapturePlan) -> None:
        most = min(self.limits.cyclic_samples, MAX_CYCLE_SAMPLES) // plan.link.packet_samples - 1
        if plan.packets is None or plan.packets > most:
            asked = "a continuous capture" if plan.packets is None else f"{plan.packets} packets"
            raise InputError(
                f"relay_mode 'store' holds at most {most} of these packets, not {asked}: "
                "run several captures, or use another mode"
            )


def check_plan(plan: CapturePlan, nodes: Iterable[Node]) -> None:
    """Raise `InputError` for the first reason that any of these agents would refuse `plan`."""
    _check_hops(plan)
    for node in nodes:
        if node.role in plan.roles:
            node.check(plan)


def _check_hops(plan: CapturePlan) -> None:
    if plan.relay_mode != "direct":
        check_offset(plan.offset_hz, plan.sample_rate_hz)
