"""Turning the tone canceller off over REST: for a capture, a replay and an upload."""

from benchmarks.impaired_channel import Conditions, Tone, capture
from testbed import phy
from testbed.analysis import LinkFile


def test_a_captures_choice_reaches_each_of_its_analyses(bench, done):
    raw = bench.client.capture(packets=2, receivers=["joint", "ignore"], cancel_tones=False)
    assert [each.cancel_tones for each in raw.analyses] == [False, False]
    assert done.analyses[0].cancel_tones


def test_an_upload_and_its_replays_cancel_tones_or_not_as_each_asks(bench, tmp_path):
    client, samples, link = bench.client, tmp_path / "tone.cf32", tmp_path / "link.toml"
    (0.1 * capture(phy.Link(), 12, Conditions(tones=(Tone(-5),))).samples).tofile(samples)
    LinkFile(link=phy.Link(), seed=0, packets=12).save(link)
    raw = client.wait(client.upload(samples, link=link, cancel_tones=False).id)
    cleaned, raw_again = client.replay(raw.id), client.replay(raw.id, cancel_tones=False)
    assert [each.cancel_tones for each in client.get(raw.id).analyses] == [False, True, False]
    assert raw.result.flags == cleaned.result.flags == ["spur"]
    assert cleaned.result.ber < raw.result.ber / 3
    assert raw_again.result.ber == raw.result.ber
