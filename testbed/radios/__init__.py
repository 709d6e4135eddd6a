"""The Radio protocol, its Pluto and USRP drivers, and the files that describe a bench."""

from testbed.radios.bench import ROLES, Bench, Node, Role, load_bench
from testbed.radios.calibration import Calibration, RadioCalibration, calibration_path
from testbed.radios.opening import open_hardware
from testbed.radios.profile import Profile, load_profile
from testbed.radios.radio import Block, Event, Radio, RadioError, Samples, StalledError
from testbed.radios.registry import Driver
from testbed.radios.settings import Limits, Range, RelayMode, Settings, Tuning, check_offset

__all__ = [
    "ROLES",
    "Bench",
    "Block",
    "Calibration",
    "Driver",
    "Event",
    "Limits",
    "Node",
    "Profile",
    "Radio",
    "RadioCalibration",
    "RadioError",
    "Range",
    "RelayMode",
    "Role",
    "Samples",
    "Settings",
    "StalledError",
    "Tuning",
    "calibration_path",
    "check_offset",
    "load_bench",
    "load_profile",
    "open_hardware",
]
