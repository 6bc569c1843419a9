"""The Gabor model: its hyperparameters, with what a user does with them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import BaseModel
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.notes import notes_of_draw, notes_of_segments
from jaxtrans.models.gabor.decode.segments import SegmentedAudio, find_onsets, sampled_segments
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.waveforms import predict


class Model(Hyperparameters, BaseModel):
    """A few notes, each a comb of partials whose amplitudes vary in time, in coloured noise.

    docs/models/gabor.md explains each field. Powers are relative to the audio's. A trait's prior
    is normal, given as its mean at middle C, that mean's rise in an octave, and its deviation.

    >>> model = gabor.Model(most_notes=3, lowest_pitch=48)
    >>> data = model.prepare("take.wav")
    """

    name = "gabor"

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        observed: ArrayLike | None = None,
    ) -> Data:
        """The whole of the audio. The program takes it for one chord, and ``decode`` cuts it.

        ``observed`` has a boolean for each of the audio's samples.
        """
        rules = self.segmentation
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            onsets_s = find_onsets(rules, recording)
            return Data.read(recording, fade=rules.fade, blur=rules.blur, onsets_s=onsets_s)

    def program(self, data: Data, observe: bool = True) -> None:
        from jaxtrans.models.gabor.program import chord

        chord(self, data, self.observation(data) if observe else None)

    def observation(self, data: Data) -> Float[AnyArray, " sample"]:
        """The value of the program's site ``audio``."""
        return data.observed if self.likelihood == "spectrum" else data.audio / data.level

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The notes of ``decode``'s segments, or of one draw, whose notes last the whole audio."""
        if "span" in latents:
            found = notes_of_segments(
                self, sampled_segments(self.segmentation, SegmentedAudio.of(data), latents)
            )
        else:
            found = notes_of_draw(self, latents, data)
        end_s, cents = data.end_s, 100 * float(data.tuning)
        notes = [replace(note, offset_s=min(note.offset_s, end_s)) for note in found]
        return Transcription(notes, duration_s=end_s, model=self.name, tuning_cents=cents)

    def predict_audio(self, latents: Mapping[str, Any], data: Data, key: PRNGKeyArray) -> Sound:
        """A posterior predictive draw, at the audio's scale, from one draw or from ``decode``.

        The amplitudes are drawn given the observed samples (Eq. 22), and the noise afresh.

        >>> data = gabor.Data(np.sin(2 * np.pi * 440 * np.arange(1200) / gabor.RATE_HZ))
        >>> model = gabor.Model(most_partials=4)
        >>> sound = model.predict_audio({"pitch": [69.0]}, data, jax.random.key(0))
        """
        if "span" not in latents:
            audio = predict(self, data, latents, key)
        else:
            audio = np.zeros(len(data.audio))
            for segment, draws in sampled_segments(
                self.segmentation, SegmentedAudio.of(data), latents
            ):
                last = {name: each[0, -1] for name, each in draws.items()}
                own_key = jax.random.fold_in(key, segment.start)
                audio[segment.start : segment.stop] = predict(self, segment.data, last, own_key)
        return Sound(audio[: round(data.end_s * RATE_HZ)].astype(np.float32), RATE_HZ)
