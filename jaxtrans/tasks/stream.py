"""Notes from audio that is still arriving."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxtrans.audio.sources.source import mono_block
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_a4, check_rate
from jaxtrans.core.music.event import Event, PartEvent
from jaxtrans.core.music.instruments import parse_parts
from jaxtrans.models.events import live as polyphonic
from jaxtrans.models.oscillator import live as monophonic
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.pitch import pitch_grid

_FLUSH_S = 0.6


class Stream:
    """Feed it blocks of any size, and it returns the same events. Its memory is bounded.

    >>> stream, blocks = jaxtrans.Stream(44_100), np.sin(0.06 * np.arange(44_100)).reshape(100, -1)
    >>> events = [event for block in blocks for event in stream.feed(block)] + stream.finish()

    Args:
        rate: The sample rate, in Hz.
        model: ``events`` hears any music, within 0.5 s. ``oscillator`` hears one line, far sooner.
        profile: What ``learn`` returned, or a path to it.
        a4: The reference pitch in Hz, such as 415.
        instruments: As for ``transcribe``. Each event is then a ``PartEvent`` (``events`` only).
    """

    def __init__(
        self,
        rate: float,
        *,
        model: ModelSource | None = None,
        profile: ProfileSource | None = None,
        a4: float | None = None,
        instruments: str | Sequence[str] | None = None,
    ) -> None:
        check_rate(rate)
        check_a4(a4)
        name, _, chosen = choose(model, profile)
        if name not in ("events", "oscillator"):
            raise JaxtransError("only events and oscillator can listen live")
        self._parts = parse_parts(instruments, None)
        if self._parts and name != "events":
            raise JaxtransError("only events can tell parts live")
        a4 = a4 or 440.0

        # The network knows only A = 440 Hz, so it hears the audio at the speed that gives that.
        self._speed = 440 / a4 if name == "events" else 1.0

        def listener() -> polyphonic.LiveDecoder | monophonic.Listener:
            if name == "events":
                return polyphonic.LiveDecoder(chosen, rate * self._speed, self._parts)
            cents = 1200 * np.log2(a4 / 440)
            return monophonic.Listener(pitch_grid(chosen, cents), rate, cents)

        self._silence = np.zeros(int(_FLUSH_S * rate), np.float32)
        listener().feed(self._silence)  # compiles now, so that the first notes are on time
        self._listener, self._rate, self._fed = listener(), rate, 0
        self._sounding: set[tuple[int, str]] = set()
        self._finished = False

    def feed(self, samples: ArrayLike) -> list[Event | PartEvent]:
        """Take the next samples, mono or with channels last, and return what can now be told."""
        if self._finished:
            raise JaxtransError("the stream has finished")
        block = mono_block(samples)
        self._fed += len(block)
        return self._noted(self._hear(block))

    def finish(self) -> list[Event | PartEvent]:
        """The last events, which end every note."""
        end_s, self._finished = self._fed / self._rate, True
        events = self._noted([each for each in self._hear(self._silence) if each.time_s < end_s])
        events += self._noted(
            [
                PartEvent(*Event.at(end_s, key, 0, 1, end_s), part)
                for key, part in sorted(self._sounding)
            ]
        )
        return [each._replace(heard_s=min(each.heard_s, round(end_s, 4))) for each in events]

    def _hear(self, block: np.ndarray) -> list[PartEvent]:
        return [
            (each if isinstance(each, PartEvent) else PartEvent(*each, ""))._replace(
                time_s=round(each.time_s * self._speed, 4),
                heard_s=round(each.heard_s * self._speed, 4),
            )
            for each in self._listener.feed(block)
        ]

    def _noted(self, events: list[PartEvent]) -> list[Event | PartEvent]:
        for event in events:
            note = event.pitch, event.instrument
            (self._sounding.add if event.velocity else self._sounding.discard)(note)
        return [event if self._parts else Event(*event[:-1]) for event in events]
