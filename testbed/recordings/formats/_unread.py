"""Formats that are only recognised, so that their headers are never taken for samples."""

import struct
import zlib

from testbed.errors import InputError

_PACKETS = "a capture of network packets. Save their UDP payloads, one after another, to a file"
_MARKS: dict[bytes | tuple[bytes, ...], str] = {
    b"\x89HDF\r\n": "an HDF5 file. Load the samples with h5py, and save them with numpy.save",
    b"TDSm": "a LabVIEW TDMS file. Load the samples with npTDMS, and save them with numpy.save",
    (b"BLUEIEEE", b"BLUEEEEI"): "a Midas BLUE file. Convert it with the sigmf package",
    (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"): _PACKETS,
    b"fLaC": "a FLAC file. Decode it to WAV with `flac -d`",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with `zstd -d`",
    (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07"): "a 7-Zip or RAR archive. Unpack it",
    b"# Created by Octave": "in Octave's own text format. Save it again with `save -v7`",
}


def refuse_known(head: bytes, name: str) -> None:
    """Raise `InputError`, with the way to read the file, if it begins as one of these does."""
    for mark, advice in _MARKS.items():
        if head.startswith(mark):
            raise InputError(f"{name}: this is {advice}.")
    if len(head) >= 32:
        rate, centre, _, bits, _, checksum = struct.unpack_from("<IQQIII", head)
        if checksum == zlib.crc32(head[:28]) and bits in (16, 24):
            raise InputError(
                f"{name}: this is SDRangel's format. Pass --offset 32 --datatype "
                f"ci{16 if bits == 16 else 32}_le --sample-rate {rate} --frequency {centre}."
            )
