"""The simulated air: a cabled bench, source -> relay -> destination, served on loopback.

`python -m testbed.emulation.air` serves one, and so does `server.serve_air` in a thread.
"""

from testbed.emulation.air.controls import Controls, Received, Sending
from testbed.emulation.air.port import Port
from testbed.emulation.air.remote import RemoteAir
from testbed.emulation.air.settings import AirSettings, air_settings
from testbed.emulation.air.truth_recorder import TruthRecorder

Witness = TruthRecorder  # its released name

__all__ = [
    "AirSettings",
    "Controls",
    "Port",
    "Received",
    "RemoteAir",
    "Sending",
    "TruthRecorder",
    "Witness",
    "air_settings",
]
