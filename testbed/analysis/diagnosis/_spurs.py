"""The tones that the canceller found, gathered over a recording."""

from collections.abc import Iterable
from dataclasses import dataclass

from testbed.analysis.diagnosis.levels import decibels
from testbed.phy.receivers.cleaning import Tone

_SAME_WITHIN = 1 / 256  # of the sample rate; what is left of a tone can be found again beside it
_MOST_KEPT = 32
_MOST_NAMED = 3
_HARMLESS_DB = -30


@dataclass
class Spur:
    """One tone over all the stretches that it was found in."""

    frequency: float
    """In cycles a sample, where it was last."""
    energy: float = 0.0
    samples: float = 0.0
    """For which it was present."""
    last_start: int = -1

    def level_db(self, reference: float) -> float:
        """Its power while present, over `reference`."""
        return float(decibels(self.energy / self.samples / reference))


class Spurs:
    """Running totals. Nothing in it grows with the recording."""

    def __init__(self) -> None:
        self._spurs: list[Spur] = []

    def add(self, tones: Iterable[Tone]) -> None:
        """Count the next stretches' tones. In each stretch, the clearest comes first."""
        for tone in (tone for tone in tones if tone.share):
            near = (s for s in self._spurs if abs(s.frequency - tone.frequency) < _SAME_WITHIN)
            if (spur := next(near, None)) is None:
                self._spurs = [*self._ranked()[: _MOST_KEPT - 1], spur := Spur(tone.frequency)]
            if spur.last_start != tone.start:
                spur.frequency, spur.last_start = tone.frequency, tone.start
                spur.samples += tone.share * tone.samples
                spur.energy += tone.share * tone.samples * tone.power

    def notable(self, signal: float | None) -> list[Spur]:
        """Those that matter beside a forwarded signal of this power, the worst first."""
        return [s for s in self._ranked() if not signal or s.level_db(signal) > _HARMLESS_DB]

    def note(self, signal: float | None, samples: int, rate_hz: float | None, removed: bool) -> str:
        """What to tell the user, or nothing. `samples` is the recording's length."""

        def describe(spur: Spur) -> str:
            place = f"{spur.frequency:+.4f} of the sample rate"
            if rate_hz:
                place = f"{spur.frequency * rate_hz / 1e3:+,.1f} kHz"
            level = f"{spur.level_db(signal):+.0f} dB" if signal else f"{spur.level_db(1):.0f} dBFS"
            share = spur.samples / samples
            return f"{place} ({level}{f', {share:.0%} of the time' if share < 0.7 else ''})"

        if not (spurs := self.notable(signal)):
            return ""
        count = "is a tone" if len(spurs) == 1 else f"are {len(spurs)} tones"
        which = ", the strongest" * (len(spurs) > _MOST_NAMED)
        places = " and ".join(map(describe, spurs[:_MOST_NAMED]))
        sentences = [
            f"There {count}{which} at {places} from the centre frequency.",
            "Levels are against the forwarded signal." if signal else "",
            "Tones are cancelled before the receiver, all but the faintest of their phase noise."
            if removed
            else "Tone cancelling is off, so the figures suffer from it.",
            "One so near the centre is usually the relay's carrier leak or DC offset."
            if any(abs(spur.frequency) < 1 / 64 for spur in spurs)
            else "To avoid it, move the frequency or the relay's offset.",
        ]
        return " ".join(filter(None, sentences))

    def _ranked(self) -> list[Spur]:
        return sorted(self._spurs, key=lambda spur: -spur.energy)
