"""Scoring `phy.track` on 802.11a recordings from the openofdm project, which are not shipped."""

import json
from pathlib import Path

import numpy as np

from testbed import phy

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "recordings" / "wifi"
_LONG_TRAINING = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
_DATA = [k for k in range(-26, 27) if abs(k) not in (0, 7, 21)]


def read(path):
    return np.fromfile(path, "<i2").astype(np.float32).view(np.complex64) / 32768


def score(path):
    """For each packet: symbol errors, EVM in dB, and a conventional receiver's EVM in dB."""
    samples, grids = read(path), np.load(path.with_suffix(".truth.npz"))
    training = np.zeros(64, complex)
    training[np.arange(-26, 27)] = ["-0+".index(sign) - 1 for sign in _LONG_TRAINING]
    rows = []
    for packet in json.loads(path.with_suffix(".truth.json").read_text())["packets"]:
        sent, name = np.vstack([training, grids[packet["key"]]]), packet["modulation"].lower()
        known = sent.copy()
        known[2:, _DATA] = np.nan
        got = phy.track(samples[packet["ltf_start"] + 45 :], known, 16, name).symbols[2:, _DATA]
        points, sent = phy.Link(constellation=name).modulation.points, sent[2:, _DATA]
        nearest = points[np.abs(got[..., None] - points).argmin(axis=-1)]
        evm = np.mean(np.abs(got - sent) ** 2) / np.mean(np.abs(sent) ** 2)
        rows.append((np.sum(np.abs(nearest - sent) > 0.01), 10 * np.log10(evm), packet["evm_db"]))
    return np.array(rows)
