"""Gathers the truth of a recording as the destination makes it."""

from testbed.emulation.air.remote import RemoteAir
from testbed.phy.channel.truth import Scene, Sent, Span, Truth
from testbed.radios import Samples

_FINGERPRINT = 64


class TruthRecorder:
    """Ties one recording to the air, behind any driver.

    The air knows the samples that it gave the destination by their values, so it does not matter
    what a driver discarded or whether it has timestamps.
    """

    def __init__(self, address: str, sent: Sent | None = None) -> None:
        self._air = RemoteAir(address)
        self._sent = sent or Sent()
        self._scenes: dict[Scene, int] = {}
        self._spans: list[Span] = []
        self._length = 0
        self._expected: int | None = None

    def see(self, samples: Samples) -> bool:
        """Take the recording's next block, fresh from the radio. Returns whether `truth` grew.

        What `truth` says of samples already seen never changes.
        """
        if not len(samples):
            return False
        answer, _ = self._air.call(
            "describe_received", samples[:_FINGERPRINT], count=len(samples), expected=self._expected
        )
        known = len(self._spans)
        for offset, tick, fields, lag in answer["spans"]:
            scene = self._scenes.setdefault(Scene.model_validate(fields), len(self._scenes))
            span = Span(self._length + offset, tick, scene, lag)
            if not self._spans or not _continues(self._spans[-1], span):
                self._spans.append(span)
        self._length += len(samples)
        self._expected = answer["next"]
        return len(self._spans) > known

    @property
    def truth(self) -> Truth:
        """The truth of all that was seen. `model_dump(mode="json")` gives its stored form."""
        return Truth(sent=self._sent, scenes=tuple(self._scenes), spans=tuple(self._spans))

    def close(self) -> None:
        """Leave the air. `truth` stays."""
        self._air.close()


def _continues(old: Span, new: Span) -> bool:
    return new == old._replace(start=new.start, tick=old.tick + new.start - old.start)
