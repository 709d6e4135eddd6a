"""Any frame decodes to a message or to a `ProtocolError`, and damage never goes unseen."""

import json
import zlib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import phy
from testbed.agent.process import describe
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk, DamagedChunkError, ProtocolError
from testbed.radios import load_bench
from tests.agent.rig import make_plan

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
ids = st.text("abcXYZ019-_.", max_size=40).map("c{}".format)
chunks = st.builds(Chunk, ids, st.integers(0, 2**64 - 1), st.binary(max_size=64))
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("a/.é\0", max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab"), inner, max_size=3),
    max_leaves=4,
)
FROM_AGENT = [
    wire.Hello(instance="i", node=describe(load_bench("sim"), "relay", "r")),
    wire.Heartbeat(beat=1, capture_id="c"),
    wire.Prepared(capture_id="c", settings=load_bench("sim").settings("relay")),
    wire.Started(capture_id="c", action="send", report=wire.AgentReport(packets_sent=3)),
    wire.Annotations(capture_id="c", first=0, marks=[wire.Annotation(kind="overflow", start=9)]),
    wire.Finished(capture_id="c", size_bytes=8, sha512="0" * 128, truth={"spans": []}),
]
FROM_SERVICE = [
    wire.Welcome(),
    wire.Prepare(capture_id="c", plan=make_plan(link=phy.Link.preset("paper"), air={"seed": 1})),
    wire.Start(capture_id="c", action="record"),
    wire.Ack(capture_id="c", offset=8, resend=True),
    wire.Emit(capture_id="c", settings=load_bench("sim").settings("source"), tones=[0.1]),
]
EXAMPLES = [(message, wire.decode_from_agent) for message in FROM_AGENT] + [
    (message, wire.decode_from_service) for message in FROM_SERVICE
]


@pytest.mark.parametrize(("message", "decode"), EXAMPLES)
def test_a_message_survives_the_wire_and_a_newer_peers_fields(message, decode):
    assert decode(wire.encode(message)) == message
    assert decode(json.dumps(json.loads(wire.encode(message)) | {"newer": 1})) == message


@quick
@given(chunks)
def test_a_chunk_survives_the_wire(chunk):
    assert wire.decode_from_agent(wire.encode(chunk)) == chunk


@quick
@given(chunks, st.data())
def test_a_flipped_bit_is_caught_and_never_blamed_on_another_capture(chunk, data):
    frame = bytearray(chunk.encode())
    bit = data.draw(st.integers(0, 8 * len(frame) - 1))
    frame[bit // 8] ^= 1 << bit % 8
    with pytest.raises(ProtocolError) as caught:
        Chunk.decode(bytes(frame))
    in_data = bit // 8 >= len(frame) - len(chunk.data)
    assert isinstance(caught.value, DamagedChunkError) == in_data
    if in_data:
        assert (caught.value.capture_id, caught.value.offset) == (chunk.capture_id, chunk.offset)


@quick
@given(chunks, st.integers(1, 200))
def test_a_cut_chunk_is_caught(chunk, lost):
    with pytest.raises(ProtocolError):
        Chunk.decode(chunk.encode()[:-lost])


@quick
@given(st.binary() | st.text('{}[]":,type0 é') | st.binary().map(b"TBC1".__add__))
def test_rubbish_is_a_protocol_error(frame):
    for decode in (wire.decode_from_agent, wire.decode_from_service):
        with pytest.raises(ProtocolError):
            decode(frame)


@quick
@given(st.sampled_from(EXAMPLES), values, st.data())
def test_any_value_in_any_field_is_a_message_or_a_protocol_error(example, value, data):
    message, decode = example
    table = document = json.loads(wire.encode(message))
    key = data.draw(st.sampled_from(sorted(table)))
    while isinstance(table[key], dict) and table[key] and data.draw(st.booleans()):
        table, key = table[key], data.draw(st.sampled_from(sorted(table[key])))
    table[key] = value
    with suppress(ProtocolError):
        assert type(decode(json.dumps(document))) is type(message)


@pytest.mark.parametrize("name", ["", "..", "../up", "a/b", "a\\b", "a\n", "x" * 101])
def test_a_capture_id_cannot_name_another_folder(name):
    with pytest.raises(ProtocolError):
        wire.decode_from_service(json.dumps({"type": "stop", "capture_id": name}))
    with pytest.raises(ProtocolError):
        Chunk.decode(Chunk(name, 0, b"").encode())


def test_an_end_needs_a_checksum():
    with pytest.raises(ProtocolError, match="needs sha512 or xxh128"):
        wire.decode_from_agent('{"type": "finished", "capture_id": "c", "size_bytes": 8}')


def test_a_chunks_checksum_is_zlibs_as_older_peers_expect():
    data = bytes(range(256)) * 100
    assert Chunk("c", 0, data).encode()[8:12] == zlib.crc32(data).to_bytes(4, "little")


def test_deep_nesting_is_a_protocol_error():
    deep = '{"type":"started","capture_id":"c","action":"send","truth":' + '{"a":' * 10_000
    with pytest.raises(ProtocolError):
        wire.decode_from_agent(deep + "1" + "}" * 10_001)


@quick
@given(st.integers(1, 500), st.integers(0, 10_000))
def test_wherever_the_window_falls_it_holds_the_packets_asked_for(packets, phase):
    plan = make_plan(packets=packets)
    period, guard = plan.link.packet_samples, plan.guard_samples
    starts = range(phase % period, plan.window_samples, period)
    assert sum(guard <= at <= plan.window_samples - guard - period for at in starts) >= packets
