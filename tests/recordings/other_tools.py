"""Writes samples as other programs do, with none of the reader's code.

Each function follows the source that its docstring names. `counts` is [samples, 2] of int16.
"""

import io
import struct

import numpy as np


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def wav(chunks, rate=2_000_000, bits=16):
    layout = struct.pack("<HHIIHH", 1, 2, rate, rate * bits // 4, bits // 4, bits)
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + chunks)


def kiwi_wav(counts, block=512):
    """kiwirecorder.py: a chunk with the GPS time before each block's own data chunk."""
    return wav(
        b"".join(
            struct.pack("<4sIBBII", b"kiwi", 10, 0, 0, 86400, at)
            + chunk(b"data", counts[at : at + block].tobytes())
            for at in range(0, len(counts), block)
        )
    )


def wv(counts, clock="2000000.000"):
    """Rohde & Schwarz's MATLAB toolkit, with the binary padding tag of their generators."""
    tags = f"{{TYPE: SMU-WV, 0}}{{COMMENT: a #1 test}}\n{{CLOCK: {clock}}}{{EMPTYTAG-4:#}}{{}}}}"
    return f"{tags}{{WAVEFORM-{counts.nbytes + 1}: #".encode() + counts.tobytes() + b"}"


def vita49(counts, block=100, stream=7):
    """UHD's vrt::if_hdr_pack_be, with a stream ID, a class ID, both times and a trailer."""
    flags = 1 << 28 | 1 << 27 | 1 << 26 | 3 << 22 | 1 << 20
    parts = [counts[at : at + block] for at in range(0, len(counts), block)]
    return [
        struct.pack(">IIQIQ", flags | n % 16 << 16 | len(part) + 8, stream, 0, 0, n * block)
        + part.astype(">i2").tobytes()
        + bytes(4)
        for n, part in enumerate(parts)
    ]


def meta_sink_header(size, seconds=0.0, complex_items=True, item_bytes=4, pair=b"\x09", **extras):
    """GNU Radio's pmt::serialize of a File Meta Sink's header, for shorts at 2 MS/s."""

    def dictionary(values):
        entries = (
            pair + b"\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value
            for key, value in values.items()
        )
        return b"".join(entries) + b"\x06"

    extra = dictionary({key: struct.pack(">Bd", 4, value) for key, value in extras.items()})
    fixed = {
        "strt": struct.pack(">BQ", 11, 149 + len(extra)),
        "bytes": struct.pack(">BQ", 11, size),
        "cplx": b"\x00" if complex_items else b"\x01",
        "type": struct.pack(">Bi", 3, 1),
        "size": struct.pack(">Bi", 3, item_bytes),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, 0, 4, seconds),
        "rx_rate": struct.pack(">Bd", 4, 2e6),
        "version": struct.pack(">Bi", 3, 0),
    }
    return dictionary(fixed) + extra


def bladerf_csv(counts):
    """bladeRF-cli's cmd/rx.c."""
    return "".join(f"{i}, {q}\n" for i, q in counts).encode()


def oscilloscope_csv(counts):
    """IIO Oscilloscope's oscplot.c: a comma after every value, and blank lines at the end."""
    return "".join(f"{i:g}, {q:g}, \n" for i, q in counts).encode() + b"\n\n"


def oscilloscope_vsa(counts):
    """The same program's text for Keysight's VSA."""
    heading = (
        f"InputZoom\tTRUE\nInputCenter\t0\nInputRange\t1\nInputRefImped\t50\nXStart\t0\n"
        f"XDelta\t{1 / 2e6:.17f}\nXDomain\t2\nXUnit\tSec\nYUnit\tV\nFreqValidMax\t{1e6:e}\nY\n"
    )
    return (heading + "".join(f"{i:g}\t{q:g}\t\n" for i, q in counts) + "\n").encode()


def npy(*arrays):
    file = io.BytesIO()
    for array in arrays:
        np.save(file, array)
    return file.getvalue()


def npz(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()
