"""What lies between each family of USRP and its host, with UHD's default sizes."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """Sizes are in samples, which take four bytes on the wire."""

    packet: int
    tx_queue: int
    rx_buffer: int
    latency_s: float
    """To the host and back. It is an allowance for the bus, not a measurement."""
    gain_step_db: float
    most_decimation: int = 512
    on_usb: bool = False
    flow_control: bool = True
    """Without it, a slow host loses packets in its own socket, and the radio never knows."""
    drops_after_underflow: bool = True
    """The FPGA discards the packet that follows an underflow, even one that ends the burst."""


def family(kind: str, arguments: Mapping[str, str]) -> Family:
    """The family that UHD calls `kind`, as these device arguments set it up."""

    def size(key: str, default: float) -> int:
        return int(float(arguments.get(key, default)))

    if kind == "usrp2":  # N200 and N210: 1 MiB of SRAM, filled by frames of 1,472 bytes
        queue = size("send_buff_size", 1 << 20) // 1472 * 363
        buffer = size("recv_buff_size", 50e6) // 4
        return Family(
            363, queue, buffer, 2e-4, 0.5, flow_control=False, drops_after_underflow=False
        )
    if kind == "x300":  # on 10 gigabit Ethernet
        return Family(1996, 1 << 17, size("recv_buff_size", 1 << 25) // 4, 2e-4, 0.5, 1020)
    queue, buffer = (2040 * size(f"num_{way}_frames", 16) for way in ("send", "recv"))
    return Family(2040, queue, buffer, 5e-4, 0.25, on_usb=True)
