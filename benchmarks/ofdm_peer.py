"""GNU Radio's stock OFDM modem on files. It runs under the system's Python, which has GNU Radio.

`send FILE` writes one packet. `receive FILE` prints the seconds taken and the good packets.
"""

import json
import random
import sys
import time

from gnuradio import blocks, digital, gr

PAYLOAD_BYTES = 236  # with the CRC's four, 20 QPSK symbols of 48 subcarriers
MODEM = {"packet_length_tag_key": "length", "bps_payload": 2}


def send(path: str) -> None:
    graph, sink = gr.top_block(), blocks.file_sink(gr.sizeof_gr_complex, path)
    payload = blocks.vector_source_b(list(random.Random(0).randbytes(PAYLOAD_BYTES)))
    tagged = blocks.stream_to_tagged_stream(1, 1, PAYLOAD_BYTES, "length")
    graph.connect(payload, tagged, digital.ofdm_tx(**MODEM), sink)
    graph.run()
    sink.close()


def receive(path: str) -> None:
    graph, passed = gr.top_block(), blocks.vector_sink_b()
    graph.connect(blocks.file_source(gr.sizeof_gr_complex, path), digital.ofdm_rx(**MODEM), passed)
    began = time.perf_counter()
    graph.run()
    seconds = time.perf_counter() - began
    print(json.dumps({"seconds": seconds, "good": len(passed.data()) // PAYLOAD_BYTES}))


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]](sys.argv[2])
