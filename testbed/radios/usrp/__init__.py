"""The driver of USRPs, through UHD's Python API."""

from testbed._moved import former_names
from testbed.radios.registry import Driver

DRIVER = Driver(
    open="testbed.radios.usrp.driver:UsrpRadio",
    summary="USRPs, through UHD's Python API.",
    check_library="testbed.radios.libraries:uhd_versions",
    address='this USRP\'s "serial=NUMBER" or "addr=HOST", as uhd_find_devices lists it',
    options="testbed.radios.profile:UsrpOptions",
    timestamps=True,
    references=True,
    emulator="testbed.emulation.usrp.plug_in:emulate",
)

__getattr__ = former_names(__name__)
