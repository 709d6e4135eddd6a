"""Recordings with a known truth, and where their packets lie."""

from benchmarks.known_channel import LEAD, LINK, RATE, SCALE, analyse, noise, simulate

__all__ = ["FRACTIONAL", "LEAD", "LINK", "RATE", "SCALE", "analyse", "noise", "simulate", "slot"]

FRACTIONAL = {"delays": (0.0, 0.7, 2.3), "powers_db": (-8.0, 0.0, -5.0)}


def slot(number, link=LINK):
    """Where packet `number` lies in a simulated recording."""
    return slice(LEAD + number * link.packet_samples, LEAD + (number + 1) * link.packet_samples)
