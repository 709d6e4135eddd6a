"""The driver of HackRF, LimeSDR, bladeRF and RTL-SDR, through SoapySDR's Python bindings."""

from testbed.radios.registry import Driver

DRIVER = Driver(
    open="testbed.radios.soapy.driver:SoapyRadio",
    summary="HackRF, LimeSDR, bladeRF and RTL-SDR, through SoapySDR.",
    check_library="testbed.radios.soapy._library:versions",
    address='this radio\'s "serial=NUMBER", as SoapySDRUtil --find lists it',
    options="testbed.radios.soapy._options:SoapyOptions",
    emulator="testbed.emulation.soapy.plug_in:emulate",
    limits="testbed.radios.soapy._options:abilities",
)
