"""``intensity`` and ``variance``. ``programs.py`` tells their stories."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser, as_sound, observed_frames
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.masks import extended
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization import notes, problems
from jaxtrans.models.factorization.constants import HOP, NUM_NOISE_BANDS
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.notes import HostRoll
from jaxtrans.models.factorization.parameters import ModelFields
from jaxtrans.models.factorization.roll import search


class Model(ModelFields):
    """A spectrogram as templates times excitations (Peeling, Cemgil and Godsill 2010).

    >>> model = factorization.Model(likelihood="variance", prior="decay", onset_prob=0.001)

    A field left as None takes the value that ships for the likelihood.

    Attributes:
        likelihood: ``intensity`` for Poisson counts, ``variance`` for complex Gaussians, or a
            function ``log_density(counts, mean)`` for each cell, which suits only the roll.
        prior: The roll's prior: ``markov``, ``decay`` or ``independent``. A key such as ``D major``
            or a function from one ``RollPrior`` to another is applied once, to give ``roll_prior``.
        templates: The centre of the prior on each key's spectra, each of which sums to one.
        excitation_map: Each key's excitation at each level of the roll; the paper's F.
        decay: The ratio of a sounding key's excitation to that in the frame before.
        onset_prob, offset_prob: The chances in a frame that a key starts, and that it stops.
        restrike_prob: The chance in a frame that a key's gamma chain starts afresh.
        coupling: How closely an excitation follows the last in a gamma chain.
        template_concentration, excitation_concentration: How closely each keeps to its centre.
        floor: The magnitude of the noise that is always there.
        likelihood_weight: The power on the roll's likelihood, since neighbouring cells overlap.
        roll_prior: Any Markov chains for the keys, in place of those that ``prior`` names.
        note_rules: How notes are read from a roll.
        lowest_pitch: The MIDI pitch of the first key. The others rise by semitones.
        search, adaptation, sampling: How ``decode`` goes about its three stages.
        chord_prior: A function that couples the keys. From a vector with 1 for each key that
            sounds in a frame and 0 for the others, it gives a term of the roll's log prior.
    """

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        observed: ArrayLike | None = None,
    ) -> Data:
        """The tuned spectrogram, with its sources confined by ``restrict`` to the notes in it.

        ``observed`` has a boolean for each sample. A frame counts if all its samples do.
        """
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            magnitudes = Analyser(recording, HOP).whole()
            (whole,) = chunks(len(magnitudes), len(magnitudes))
            data = Data(
                magnitudes,
                duration_s=recording.duration_s,
                tuning_cents=recording.tuning_cents,
                observed=observed_frames(recording, whole, HOP) if recording.gaps else None,
            )
        return search.restrict(self, data)

    def program(self, data: Data, observe: bool = True) -> None:
        """Continuous ``templates`` and ``excitations``, for ``em``, ``vb`` and ``gibbs``."""
        from jaxtrans.models.factorization.programs import factorization

        likelihood, priors, magnitudes, counted = problems.factor_problem(self, data)
        factorization(likelihood, priors, magnitudes if observe else None, counted)

    def roll_program(self, data: Data, observe: bool = True) -> None:
        """A discrete ``roll``, which ``search`` and ``roll_gibbs`` infer."""
        from jaxtrans.models.factorization.programs import piano_roll

        piano_roll(search.roll_problem(self, data), observe)

    def predict_audio(self, latents: Latents, data: Data, key: PRNGKeyArray) -> Sound:
        """The sound of a spectrogram drawn given some latents, with any hidden frames filled in.

        >>> model = factorization.Model()
        >>> latents = factorization.decode(model, data := model.prepare("take.wav"))
        >>> sound = model.predict_audio(latents, data, jax.random.key(0))
        """
        from numpyro import handlers

        roll, model = self._roll(latents, data), self  # which also checks the latents' shapes
        if "roll" in latents:
            fitted = latents.keys() & {"templates", "excitation_map"}
            model = self.replace(**{name: latents[name] for name in fitted})
            program, sites = model.roll_program, {"roll": extended(roll, len(data.magnitudes))}
        else:
            program, sites = self.program, latents

        @jax.jit
        def draw(sites: Latents, key: PRNGKeyArray) -> Array:
            given = handlers.substitute(handlers.seed(program, key), sites)
            trace = handlers.trace(given).get_trace(data, observe=False)
            cells = trace["magnitudes" if "roll" in sites else "spectrogram"]["value"]
            return cells if cells.ndim == 2 else jnp.linalg.norm(cells, axis=2)

        cells_key, phase_key = jax.random.split(key)
        counts = np.asarray(draw(sites, cells_key), np.float32)[: data.length]
        hop = round(float(data.hop_s) * RATE_HZ)
        audio, rate = as_sound(counts, hop, phase_key, float(data.tuning_cents))
        audio = np.pad(audio, (hop // 2, 0))  # a frame is centred half a hop in
        seconds = len(counts) * hop / rate if data.duration_s is None else float(data.duration_s)
        return Sound(audio[: round(seconds * rate)], rate)

    def notes(self, latents: Latents, data: Data) -> Transcription:
        """The notes of a ``roll``, or of the levels nearest to fitted ``excitations``.

        Given only ``templates``, it reads the roll that the search finds with them.
        """
        roll = notes.bridged(self._roll(latents, data), data.observed)
        rules, hop_s = self.note_rules, float(data.hop_s)
        duration_s = len(roll) * hop_s if data.duration_s is None else float(data.duration_s)
        chances = latents["note_prob"] if "note_prob" in latents else notes.note_prob(roll, rules)
        if np.ndim(templates := latents.get("templates", self.templates)) == 2:
            templates = problems.key_templates(self, templates)
        sounding = np.asarray(latents.get("sounding", roll > 0), np.float16)[: len(roll)]
        posterior = {"hop_s": hop_s, "roll": roll, "sounding": sounding, "templates": templates}
        return Transcription(
            read_notes(self, notes.note_spans(roll, rules), roll, chances, hop_s, duration_s),
            duration_s=duration_s,
            model=self.name,
            tuning_cents=float(data.tuning_cents),
            posterior={name: np.asarray(each) for name, each in posterior.items()},
        )

    def _roll(self, latents: Latents, data: Data) -> HostRoll:
        frames, (keys, timbres, bins) = len(data.magnitudes), self.templates.shape
        if "roll" in latents:  # ``decode`` leaves out any padding
            unpadded = np.shape(latents["roll"]) == (data.length, keys)
            return _site(latents, "roll", (data.length if unpadded else frames, keys))[
                : data.length
            ]
        sources = keys * timbres + NUM_NOISE_BANDS
        templates = _site(latents, "templates", (sources, bins))
        if "excitations" not in latents:
            fitted = self.replace(templates=problems.key_templates(self, templates))
            return np.asarray(search.search(fitted, data).roll)[: data.length]
        sums = templates.sum(axis=1)[:-NUM_NOISE_BANDS]
        gains = _site(latents, "excitations", (frames, sources))[:, :-NUM_NOISE_BANDS]
        gains = (gains * sums).reshape(frames, keys, timbres) / self.templates.sum(axis=2)
        totals = np.sum(gains if data.excitations is None else gains * (data.excitations > 0), 2)
        by_state = np.pad(self.excitation_map, ((0, 0), (1, 0)))
        return np.abs(np.asarray(totals)[: data.length, :, None] - by_state).argmin(axis=2)


def read_notes(
    model: Model,
    spans: Iterable[notes.Span],
    roll: HostRoll,
    note_prob: Float[AnyArray, "frame key"],
    hop_s: float,
    duration_s: float,
) -> list[Note]:
    levels = model.excitation_map.shape[1]
    return [
        Note(
            round(start * hop_s, 3),
            min(round(stop * hop_s, 3), duration_s),
            model.lowest_pitch + key,
            max(1, round((roll[start:stop, key].max() - 0.5) * 127 / levels)),
            "piano",
            float(note_prob[start, key]),
        )
        for key, start, stop in spans
        if round(start * hop_s, 3) < duration_s
    ]


def _site(latents: Latents, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if np.shape(latents.get(name, ())) != shape:
        raise JaxtransError(
            f"notes needs the latents of one fit or one draw, whose {name} has shape {shape}"
        )
    return np.asarray(latents[name])
