"""The bench file: the radios, where they meet, and what each may transmit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from testbed import files
from testbed.errors import InputError
from testbed.files import Hertz, format_hertz
from testbed.phy import Link
from testbed.radios import registry
from testbed.radios.calibration import Calibration, calibration_path
from testbed.radios.profile import HertzRange, Profile, Reference, load_profile
from testbed.radios.settings import Frozen, RelayMode, Settings, Tuning, check_offset
from testbed.radios.shipped import locate

Role = Literal["source", "relay", "destination"]
ROLES: tuple[Role, ...] = get_args(Role)
STREAM_DELAY_S = 0.1
"""A streaming relay's host may pause for two thirds of its delay."""
_CALIBRATED = ("ppm", "rx_gain_db", "tx_gain_db")
_OF_THE_DEVICE = (
    *("profile", "address", "emulated", "firmware"),
    *("ppm", "clock_source", "time_source"),
)


def roles_in(mode: RelayMode) -> tuple[Role, ...]:
    """The roles that take part in a capture."""
    return ("source", "destination") if mode == "direct" else ROLES


class Node(Frozen):
    """One agent's radio, and the limits that no request can lift.

    >>> from testbed import radios
    >>> node = radios.load_bench("pluto-emulated").node("relay")
    >>> node.profile.driver, node.simulated
    ('pluto', True)
    """

    profile: Profile
    """A shipped profile's name, a file's path or a table."""
    address: str = ""
    """In the driver's own form, such as a libiio URI or UHD's device arguments."""
    emulated: bool = False
    """Run the real driver against an emulated device on the simulated air."""
    rx_gain_db: float | None = None
    tx_gain_db: float | None = None
    ppm: float | None = Field(default=None, ge=-200, le=200)
    clock_source: Reference = "internal"
    time_source: Reference = "internal"
    bands_hz: tuple[HertzRange, ...] = ()
    """Where it may transmit. With none, it never does."""
    max_tx_gain_db: float | None = None
    firmware: Literal["v0.28", "v0.32", "v0.38"] | None = None
    """Of an emulated Pluto. The default is the newest."""

    @field_validator("profile", mode="before")
    @classmethod
    def _named_profile(cls, value: object) -> object:
        return load_profile(value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bands_hz and self.max_tx_gain_db is None:
            raise ValueError("bands_hz needs max_tx_gain_db, the highest gain this radio may use")
        driver = registry.find(self.profile.driver)
        if not driver.references and {self.clock_source, self.time_source} != {"internal"}:
            raise ValueError(
                f"the {self.profile.name} has no 10 MHz or PPS input: "
                "drop clock_source and time_source"
            )
        if self.emulated and driver.emulator is None:
            raise ValueError(f"driver {self.profile.driver} has no emulator: drop emulated")
        if self.firmware and not (self.emulated and self.profile.driver == "pluto"):
            raise ValueError("firmware chooses what an emulated Pluto runs: drop it for this radio")
        if self.time_source != "internal" and self.clock_source == "internal":
            raise ValueError("a time_source needs a clock_source too, or the clocks drift apart")
        return self

    @property
    def simulated(self) -> bool:
        """Whether it lives on the simulated air."""
        return self.emulated or registry.find(self.profile.driver).open is None

    def permit(self, settings: Settings) -> None:
        """Raise `InputError` unless this agent may transmit as `settings` say."""
        check_permitted(settings, self.bands_hz, self.max_tx_gain_db)


def check_permitted(
    settings: Settings, bands_hz: Sequence[tuple[float, float]], max_tx_gain_db: float | None
) -> None:
    """Raise `InputError` unless the whole signal lies in one band, at an allowed gain."""
    if settings.tx is None:
        return
    centre, half = settings.tx.frequency_hz, settings.sample_rate_hz / 2
    if not any(low <= centre - half and centre + half <= high for low, high in bands_hz):
        bands = ", ".join(" to ".join(map(format_hertz, band)) for band in bands_hz)
        raise InputError(
            f"it would transmit from {format_hertz(centre - half)} to "
            f"{format_hertz(centre + half)}, outside its bands_hz ({bands or 'none'})"
        )
    if max_tx_gain_db is None or settings.tx.gain_db > max_tx_gain_db:
        raise InputError(
            f"tx_gain_db is {settings.tx.gain_db:g}, above its max_tx_gain_db of {max_tx_gain_db:g}"
        )


def _make_link(table: dict[str, Any]) -> Link:
    changes = dict(table)
    return Link.preset(changes.pop("preset", "radio"), **changes)


class Bench(Frozen):
    """The defaults of a capture, and the radios. An agent needs only its own role's table.

    >>> from testbed import radios
    >>> bench = radios.load_bench("pluto-emulated")
    >>> bench.frequency_hz + bench.offset_hz  # where the destination listens
    2470000000.0
    """

    service: str = "http://127.0.0.1:8000"
    ca_file: str | None = None
    """The certificate authority that signed an https service's certificate."""
    frequency_hz: Hertz = Field(gt=0)
    """The first hop's centre. The second hop's is `offset_hz` above it."""
    offset_hz: Hertz = 0.0
    """A direct link needs none."""
    sample_rate_hz: Hertz = Field(gt=0)
    relay_mode: RelayMode = "store"
    stream_delay_s: float = Field(default=STREAM_DELAY_S, gt=0, le=1)
    """In mode `stream`, the time from receiving a sample to sending it."""
    link: dict[str, Any] = Field(default_factory=dict)
    """`preset`, and any settings of the link that differ from it."""
    source: Node | None = None
    relay: Node | None = None
    destination: Node | None = None
    air: dict[str, Any] = Field(default_factory=dict)
    """The simulated air's settings, which `testbed.emulation` checks."""
    one_radio: bool = False
    """The source's radio is the destination too, and the source's agent plays both roles."""

    @model_validator(mode="before")
    @classmethod
    def _share_the_radio(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and data.get("one_radio") is True):
            return data
        source, own = data.get("source"), data.get("destination") or {}
        if not (isinstance(source, dict) and isinstance(own, dict)):
            return data
        shared = {key: source[key] for key in _OF_THE_DEVICE if key in source}
        return data | {"destination": shared | own}

    @field_validator("link")
    @classmethod
    def _known_link(cls, table: dict[str, Any]) -> dict[str, Any]:
        try:
            _make_link(table)
        except TypeError as error:
            raise ValueError(f"a setting has the wrong type ({error})") from None
        return table

    @model_validator(mode="after")
    def _workable(self) -> Self:
        if self.one_radio:
            self._check_one_radio()
        if self.relay_mode != "direct" or self.relay is not None:
            if "offset_hz" not in self.model_fields_set:
                raise InputError(
                    'offset_hz is missing: a relay needs it. With none, set relay_mode = "direct"'
                )
            check_offset(self.offset_hz, self.sample_rate_hz)
        for role, node in self.nodes.items():
            try:
                settings = self.settings(role)
                node.profile.limits.check(settings)
                node.permit(settings)
                if role == "relay":
                    node.profile.limits.check_relay_mode(self.relay_mode)
            except InputError as error:
                raise InputError(f"{role}: {error}") from None
        return self

    def _check_one_radio(self) -> None:
        if self.relay_mode != "direct" or self.relay is not None:
            raise InputError('one_radio needs relay_mode = "direct", and no [relay] table')
        source, destination = self.node("source"), self.node("destination")
        for key in _OF_THE_DEVICE:
            if getattr(source, key) != getattr(destination, key):
                raise InputError(
                    f"with one_radio, the destination's {key} is the source's: "
                    "drop it from [destination]"
                )
        both = self.settings("source").model_copy(update={"rx": self.settings("destination").rx})
        source.profile.limits.check(both)
        if not source.profile.limits.full_duplex:
            raise InputError(
                f"one_radio needs a full-duplex radio, but the {source.profile.name} cannot "
                "receive while it transmits: use a second radio as the destination"
            )

    @property
    def roles(self) -> tuple[Role, ...]:
        """The roles in a capture that takes the defaults."""
        return roles_in(self.relay_mode)

    @property
    def nodes(self) -> dict[Role, Node]:
        """The roles that this file describes."""
        return {role: node for role in ROLES if (node := getattr(self, role)) is not None}

    @property
    def default_link(self) -> Link:
        """The link of a capture that takes the defaults."""
        return _make_link(self.link)

    def node(self, role: Role) -> Node:
        """One role's table, which must be there."""
        if role not in self.nodes:
            raise InputError(f"the bench file has no [{role}] table")
        return self.nodes[role]

    def settings(self, role: Role) -> Settings:
        """What one role's radio is set to in a capture that takes the defaults."""
        node = self.node(role)
        first, second = self.frequency_hz, self.frequency_hz + self.offset_hz
        rx = tx = None
        if role != "source":
            gain = node.profile.rx_gain_db if node.rx_gain_db is None else node.rx_gain_db
            hears_source = role == "relay" or self.relay_mode == "direct"
            rx = Tuning(frequency_hz=first if hears_source else second, gain_db=gain)
        if role != "destination":
            least = node.profile.limits.tx_gain_db.low
            gain = least if node.tx_gain_db is None else node.tx_gain_db
            tx = Tuning(frequency_hz=second if role == "relay" else first, gain_db=gain)
        return Settings(sample_rate_hz=self.sample_rate_hz, rx=rx, tx=tx, ppm=node.ppm or 0.0)

    def with_calibration(self, calibration: Calibration) -> "Bench":
        """This bench, with each `ppm` and gain that it leaves out taken from `calibration`.

        Raises `InputError` if a radio cannot, or may not, take its figures.
        """
        nodes = {}
        for role, node in self.nodes.items():
            measured = getattr(calibration, role)
            if measured is not None and measured.address == node.address:
                keys = {key for key in _CALIBRATED if getattr(node, key) is None}
                nodes[role] = node.model_copy(update=measured.model_dump(include=keys))
        return files.validate(dict(self) | nodes, Bench, "with its calibration")


def load_bench(name: str | Path, *, calibrated: bool = True) -> Bench:
    """Read a bench file, or a shipped bench by name.

    The calibration beside it supplies each `ppm` and gain that the file leaves out.

    >>> from testbed import radios
    >>> bench = radios.load_bench("sim")
    >>> bench.sample_rate_hz, bench.roles
    (1000000.0, ('source', 'relay', 'destination'))
    """
    path = locate(name, "benches")
    document = files.read_document(path)
    for role in ROLES:
        table = document.get(role)
        if isinstance(table, dict) and isinstance(table.get("profile"), str):
            try:
                table["profile"] = load_profile(table["profile"], path.parent)
            except InputError as error:
                raise InputError(f"{path}: {role}.profile: {error}") from None
    if isinstance(document.get("ca_file"), str):
        document["ca_file"] = str(path.parent / Path(document["ca_file"]).expanduser())
    bench, saved = files.validate(document, Bench, str(path)), calibration_path(path)
    if not (calibrated and saved.exists()):
        return bench
    calibration = files.load(saved, Calibration)
    try:
        return bench.with_calibration(calibration)
    except InputError as error:
        raise InputError(f"{path}, {error}. Calibrate again, or delete {saved.name}") from None
