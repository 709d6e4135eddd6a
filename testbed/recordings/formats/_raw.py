"""Files of bare samples, as GNU Radio, UHD, HackRF and RTL-SDR tools write them."""

from pathlib import Path

from testbed.errors import InputError
from testbed.recordings._datatypes import ALIASES, COMMON, Datatype
from testbed.recordings._metadata import Metadata
from testbed.recordings._plausibility import likely_channels, likely_datatype, value_warnings
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob, Extent, Interleaved, choose_channel, whole_samples
from testbed.recordings.formats._file_names import named_datatype
from testbed.recordings.formats._sigmf import DATA, meta_path


def read_raw(blob: Blob, path: Path, options: Options) -> Contents:
    """Open bare samples, whose type the user or the file's name must give."""
    suffix = path.suffix[1:].lower().removesuffix("_le")
    name = options.datatype or ALIASES.get(suffix) or named_datatype(path.name)
    if name is None:
        raise _unknown_type(blob, options.offset)
    datatype = Datatype.named(name)
    channels = options.channels or 1
    if options.channel and not options.channels:
        raise InputError(f"{blob.name}: a raw file's --channel needs --channels, how many it has.")
    channel = choose_channel(options.channel, channels, blob.name)
    if options.offset >= blob.size:
        raise InputError(
            f"{blob.name}: the offset is {options.offset:,} bytes, but the file has {blob.size:,}."
        )
    warnings: list[str] = []
    length = whole_samples(blob.size - options.offset, datatype.size * channels, warnings)
    source = Interleaved(blob, datatype, [Extent(options.offset, length)], channel, channels)
    doubts = value_warnings(source)
    if not (doubts or options.channels) and (likely := likely_channels(source)) > 1:
        doubts.append(
            f"The values look like {likely} channels whose samples alternate. If they are, pass "
            f"--channels {likely} --channel 0."
        )
    return Contents(source, Metadata(datatype=datatype.name), warnings + doubts)


def _unknown_type(blob: Blob, offset: int) -> InputError:
    cause = "nothing in the file or its name says how the samples are stored"
    if blob.name.endswith(DATA):
        cause = f"its metadata file {meta_path(blob.name).name} is missing"
    # No program writes this type, so whichever is likelier is a fair hint.
    unlikely = Datatype.named("cu32_be")
    length = max(blob.size - offset, 0) // unlikely.size
    likely = likely_datatype(Interleaved(blob, unlikely, [Extent(offset, length)]))
    hint = f" The values look like {likely.name}." if likely else ""
    return InputError(f"{blob.name}: {cause}. Pass --datatype: {COMMON}.{hint}")
