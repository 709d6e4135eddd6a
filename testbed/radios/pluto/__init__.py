"""The driver of Plutos and other AD936x boards, through pyadi-iio."""

from testbed._moved import former_names
from testbed.radios.registry import Driver

DRIVER = Driver(
    open="testbed.radios.pluto.driver:PlutoRadio",
    summary="Plutos and other AD936x boards, through pyadi-iio.",
    check_library="testbed.radios.libraries:pyadi_versions",
    address='this Pluto\'s "ip:HOST" or "usb:BUS.PORT.INTERFACE", as iio_info -s lists it',
    options="testbed.radios.profile:PlutoOptions",
    loopback=True,
    sustained_rate_hz=5e6,
    emulator="testbed.emulation.pluto.plug_in:emulate",
)

__getattr__ = former_names(__name__)
