"""Carry the testbed's waveform over two hops of GNU Radio's channel_model, into a raw file.

Run it with the interpreter that has GNU Radio. It imports nothing of the testbed:

    testbed waveform --out trial --packets 1000
    /usr/bin/python3 scripts/gnuradio_trial.py trial
    testbed replay trial/received.cf32 --link trial/link.toml --datatype cf32_le
"""

import argparse
from pathlib import Path

from gnuradio import blocks, channels, gr

FIRST_TAPS = [0.8, 0.3 + 0.4j, -0.2j, 0.1]
SECOND_TAPS = [0.6j, 0.7, -0.3 + 0.2j]
RELAY_GAIN = 0.9
TAIL_SAMPLES = 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where `testbed waveform` wrote")
    parser.add_argument("--noise", type=float, default=0.01, help="RMS at each receiver")
    parser.add_argument("--first-cfo", type=float, default=0.004, help="in sample rates")
    parser.add_argument("--second-cfo", type=float, default=-0.011, help="in sample rates")
    parser.add_argument("--ppm", type=float, default=20.0, help="the second hop's clock offset")
    options = parser.parse_args()

    flow = gr.top_block()

    def stream(name: str) -> blocks.stream_mux:
        """A file and then silence, since the channels keep their last few samples back."""
        path = options.folder / name
        length = path.stat().st_size // gr.sizeof_gr_complex
        joined = blocks.stream_mux(gr.sizeof_gr_complex, [length, TAIL_SAMPLES])
        flow.connect(blocks.file_source(gr.sizeof_gr_complex, str(path)), (joined, 0))
        flow.connect(blocks.vector_source_c([0] * TAIL_SAMPLES), (joined, 1))
        return joined

    first = channels.channel_model(options.noise, options.first_cfo, 1.0, FIRST_TAPS, 1)
    second = channels.channel_model(
        options.noise, options.second_cfo, 1 + options.ppm * 1e-6, SECOND_TAPS, 2
    )
    relay = blocks.add_cc()
    sink = blocks.file_sink(gr.sizeof_gr_complex, str(options.folder / "received.cf32"))
    flow.connect(stream("source.cf32"), first, blocks.multiply_const_cc(RELAY_GAIN), (relay, 0))
    flow.connect(stream("relay.cf32"), (relay, 1))
    flow.connect(relay, second, sink)
    flow.run()


if __name__ == "__main__":
    main()
