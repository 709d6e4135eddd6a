"""What `testbed calibrate` measured, kept beside the bench file."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from testbed import files
from testbed.errors import InputError, unwritable
from testbed.radios.settings import Frozen
from testbed.radios.shipped import shipped


class RadioCalibration(Frozen):
    """One radio's figures. They apply only while the bench names the same `address`.

    >>> from testbed import radios
    >>> radios.RadioCalibration(address="serial=31A", ppm=-1.2, rx_gain_db=34).rx_gain_db
    34.0
    """

    address: str = ""
    ppm: float | None = Field(default=None, ge=-200, le=200)
    """How fast its reference runs, uncorrected, against the destination's."""
    rx_gain_db: float | None = None
    tx_gain_db: float | None = None
    noise_floor_dbfs: float | None = None


class Calibration(Frozen):
    """The figures of a bench's three radios.

    >>> from testbed import radios
    >>> calibration = radios.Calibration(source=radios.RadioCalibration(ppm=12.5))
    >>> calibration.source.ppm, calibration.relay
    (12.5, None)
    """

    version: Literal[1] = 1
    measured: str = ""
    source: RadioCalibration | None = None
    relay: RadioCalibration | None = None
    destination: RadioCalibration | None = None


def calibration_path(bench_path: Path) -> Path:
    """`bench.toml` keeps its calibration in `bench.calibration.toml`.

    >>> from pathlib import Path
    >>> from testbed import radios
    >>> radios.calibration_path(Path("lab.toml")).name
    'lab.calibration.toml'
    """
    return bench_path.with_suffix(".calibration.toml")


def own_calibration_path(bench: str) -> Path | None:
    """None for a shipped bench, whose folder is not the user's to write in."""
    return None if bench in shipped("benches") else calibration_path(Path(bench).expanduser())


def save_calibration(calibration: Calibration, bench: str) -> Path | None:
    """Write it beside a bench file, and say where. A shipped bench gets none.

    A direct link's calibration has no figures for the relay, so those already saved are kept.
    """
    if (path := own_calibration_path(bench)) is not None:
        if calibration.relay is None:
            calibration = _with_saved_relay(calibration, path)
        comment = "Written by `testbed calibrate`. A value in the bench file overrides one here."
        try:
            files.write_atomic(path, files.dump_toml(calibration, comment))
        except OSError as error:
            raise unwritable(path, error) from None
    return path


def _with_saved_relay(calibration: Calibration, path: Path) -> Calibration:
    try:
        saved = files.load(path, Calibration)
    except InputError:  # there is none, or it is damaged and about to be replaced
        return calibration
    relay, old, new = saved.relay, saved.destination, calibration.destination
    if relay and old and new and old.address != new.address:  # ppm was against another radio
        relay = relay.model_copy(update={"ppm": None})
    return calibration.model_copy(update={"relay": relay})
