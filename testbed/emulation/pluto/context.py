"""The IIO devices of a Pluto: their attributes at power-on, and the XML that describes them."""

from dataclasses import dataclass

from testbed.emulation.pluto.iiod_server import Attribute

PHY, ADC, DAC = "iio:device0", "iio:device1", "iio:device2"
RX, TX = (PHY, "INPUT", "voltage0"), (PHY, "OUTPUT", "voltage0")
RX_LO, TX_LO = (PHY, "OUTPUT", "altvoltage0"), (PHY, "OUTPUT", "altvoltage1")
SECOND_TX = (PHY, "OUTPUT", "voltage1")
RX_STREAM, TX_STREAM = (ADC, "INPUT", "voltage0"), (DAC, "OUTPUT", "voltage0")
FIR = (PHY, "INPUT", "out", "voltage_filter_fir_en")
TONES = [(DAC, "OUTPUT", f"altvoltage{number}") for number in range(4)]
CRYSTAL_HZ = 40_000_000

_NAMES = {PHY: "ad9361-phy", ADC: "cf-ad9361-lpc", DAC: "cf-ad9361-dds-core-lpc"}
_STREAMS = {ADC: ("input", "le:S12/16&gt;&gt;0"), DAC: ("output", "le:S16/16&gt;&gt;0")}
_GRAMMAR = {
    "context": ("(device | context-attribute)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel | attribute | debug-attribute)*", "id name"),
    "channel": ("(scan-element?, attribute*)", "id type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


@dataclass(frozen=True)
class Firmware:
    """How one release differs from the others."""

    version: str
    iiod: str
    tx_gains: str
    """Up to v0.28 this is attenuation in thousandths of a dB, though gain is written in dB."""
    freeing_s: float
    """How long a buffer stays busy after CLOSE is answered. From iiod 0.23 no client notices."""


_GAINS_DB = "[-89.750000 0.250000 0.000000]"
FIRMWARES = {
    firmware.version: firmware
    for firmware in (
        Firmware("v0.28", "0.15", "[0 250 89750]", 0.02),
        Firmware("v0.32", "0.21", _GAINS_DB, 0.02),
        Firmware("v0.38", "0.25", _GAINS_DB, 0.0),
    )
}
NEWEST = FIRMWARES["v0.38"]


def power_on(firmware: Firmware = NEWEST) -> dict[Attribute, str]:
    """Every attribute. Like a real one, it advertises more than an AD9363 is specified for."""
    owners: dict[Attribute, dict[str, object]] = {
        (PHY,): {
            "calib_mode": "auto",
            "ensm_mode": "fdd",
            "filter_fir_config": "",
            "tx_path_rates": "",
            "xo_correction": CRYSTAL_HZ,
        },
        (PHY, "DEBUG"): {"loopback": 0, "bist_prbs": 0},
        (ADC, "DEBUG"): {"direct_reg_access": 0},
        (DAC, "DEBUG"): {"direct_reg_access": 0},
        FIR[:-1]: {FIR[-1]: 0},
        RX: {
            "gain_control_mode": "slow_attack",
            "hardwaregain": 71,
            "hardwaregain_available": "[-3 1 71]",
            "rf_bandwidth": 18_000_000,
            "rf_bandwidth_available": "[200000 1 56000000]",
            "sampling_frequency": 30_720_000,
            "bb_dc_offset_tracking_en": 1,
            "rf_dc_offset_tracking_en": 1,
            "quadrature_tracking_en": 1,
        },
        TX: {
            "hardwaregain": -10,
            "hardwaregain_available": firmware.tx_gains,
            "rf_bandwidth": 18_000_000,
            "rf_bandwidth_available": "[200000 1 40000000]",
            "sampling_frequency": 30_720_000,
        },
        SECOND_TX: {"hardwaregain": -10},  # as on a board in its two-channel mode
        RX_STREAM: {"sampling_frequency": "", "sampling_frequency_available": ""},
        TX_STREAM: {"sampling_frequency": "", "sampling_frequency_available": ""},
        RX_LO: {
            "frequency": 2_400_000_000,
            "frequency_available": "[70000000 1 6000000000]",
            "powerdown": 0,
        },
        TX_LO: {
            "frequency": 2_450_000_000,
            "frequency_available": "[46875001 1 6000000000]",
            "powerdown": 0,
        },
        **{tone: {"raw": 0, "scale": 0.25, "frequency": 40_000} for tone in TONES},
    }
    return {
        (*owner, name): str(value)
        for owner, attributes in owners.items()
        for name, value in attributes.items()
    }


def context_xml(serial: str, firmware: Firmware = NEWEST) -> str:
    """What iiod answers to PRINT. libiio checks it against the DTD."""
    grammar = "".join(
        f"<!ELEMENT {element} {content}>"
        + "".join(f"<!ATTLIST {element} {name} CDATA #REQUIRED>" for name in names.split())
        for element, (content, names) in _GRAMMAR.items()
    )
    about = {
        "hw_model": "Emulated Pluto",
        "hw_serial": serial,
        "fw_version": firmware.version,
        "ad9361-phy,xo_correction": CRYSTAL_HZ,
    }
    return (
        f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>'
        '<context name="network" description="emulated">'
        + "".join(f'<context-attribute name="{k}" value="{v}"/>' for k, v in about.items())
        + "".join(map(_device_xml, _NAMES))
        + "</context>"
    )


def _device_xml(device: str) -> str:
    channels: dict[tuple[str, str], str] = {}
    rest = ""
    if device in _STREAMS:
        direction, layout = _STREAMS[device]
        for index in range(2):
            element = f'<scan-element index="{index}" format="{layout}"/>'
            channels[direction, f"voltage{index}"] = element
    for owner, *place, name in power_on():
        if owner == device and len(place) == 2:
            channel = (place[0].lower(), place[1])
            channels[channel] = channels.get(channel, "") + f'<attribute name="{name}"/>'
        elif owner == device:
            rest += f'<{"debug-" * len(place)}attribute name="{name}"/>'
    listed = "".join(
        f'<channel id="{name}" type="{direction}">{content}</channel>'
        for (direction, name), content in channels.items()
    )
    return f'<device id="{device}" name="{_NAMES[device]}">{listed}{rest}</device>'
