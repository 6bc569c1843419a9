"""Each frame's counts are drawn from a mixture of parts and pitches (Grindlay and Ellis 2011)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.loudness import as_sound
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.audio.spectrogram import NUM_BINS, RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    Checked,
    check_field,
    count,
    numeric,
    one_of,
)
from jaxtrans.core.music.instruments import INSTRUMENTS, LEARNED, numbered, parse_parts
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.base import Arrays, BaseModel, shipped
from jaxtrans.models.eigen.bank import PITCHES, Eigeninstruments
from jaxtrans.models.eigen.data import Data, frames_of
from jaxtrans.models.eigen.mixture import (
    FLOOR,
    Activations,
    Counts,
    PartMixture,
    Templates,
    log_likelihood,
    mean_counts,
    share_seen,
)
from jaxtrans.models.eigen.notes import (
    KeyChain,
    NoteReader,
    PartNaming,
    overlapping_chunks,
)

PRIORS = ("hpet", "pet", "nmf")
_SPECTRA = (NUM_KEYS, "component", "bin")


class TimbreSearch(Checked):
    """How ``decode`` runs EM, and where EM starts.

    >>> model = eigen.Model(parts=3, search=eigen.TimbreSearch(num_restarts=8))

    Attributes:
        excerpt_frames, num_excerpts: The timbres are fitted to these, spread over the audio.
        num_restarts: How many fits compete, unless every part is a named instrument.
        timbre_steps, activation_steps: Of EM on the excerpts, and then on every frame.
        kinship: The weight that a named instrument first gives to the rest of its family.
        middle_pitch, register_step, register_width: Three or more parts with no names start in
            bell-shaped registers: their centre, their spacing and their deviation, in semitones.
    """

    excerpt_frames: int = count(32, least=1)
    num_excerpts: int = count(12, least=1)
    num_restarts: int = count(3, least=1)
    timbre_steps: int = count(50, least=1)
    activation_steps: int = count(30, least=1)
    kinship: float = numeric(0.1, PROBABILITY)
    middle_pitch: float = numeric(62.0)
    register_step: float = numeric(8.0, NONNEGATIVE)
    register_width: float = numeric(12.0, POSITIVE)

    @property
    def num_frames(self) -> int:
        """In all the excerpts."""
        return self.excerpt_frames * self.num_excerpts


@cache
def _stored(name: str) -> np.ndarray:
    return shipped("eigen", name)().astype(np.float32)


def _shipped_field(name: str, *shape: int | str) -> Any:
    return numeric(partial(_stored, name), NONNEGATIVE, shape)


def _as_parts(parts: int | str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(parts, tuple) and parts and not any(parts):
        return parts
    return parse_parts(None, parts) if isinstance(parts, int) else parse_parts(parts, None)


class Model(BaseModel):
    """Hierarchical eigeninstruments.

    >>> model = eigen.Model(parts=["flute", "violin"])

    Attributes:
        parts: Each part's instrument or family, or how many parts there are.
        prior: ``hpet`` mixes a part's spectra from the eigeninstruments of the families, ``pet``
            from those of all instruments together, and ``nmf`` leaves them free.
        basis, families: The eigeninstruments, and the number of each one's family.
        instrument_weights: How each known instrument mixes them.
        flat_basis, flat_weights: The same for ``pet``.
        learned_templates, learned_compass: The spectra and the lowest and highest pitch of one more
            instrument, whose name is ``learned``.
        threshold: The share of its part's usual note at which a key sounds as likely as not.
        log_odds_slope: How the log odds that it sounds grow, for each factor of e beyond that.
        onset_prob, offset_prob: The chances in a frame that a key starts, and that it stops.
        quietest_part: The least level of a part, as a share of the loudest. Without it, a part that
            never plays would be all notes.
        min_frames: Shorter notes are dropped.
        least_share: Of the threshold. It bounds what one silent frame says against a note.
        search, naming: How ``decode`` searches, and how parts with no names get them.
    """

    parts: tuple[str, ...] = eqx.field(default=("",), static=True, converter=_as_parts)
    prior: str = one_of(*PRIORS)
    basis: Float[AnyArray, "eigen key component bin"] = _shipped_field("basis", "eigen", *_SPECTRA)
    families: tuple[int, ...] = eqx.field(
        default_factory=partial(_stored, "families"),
        static=True,
        converter=lambda numbers: tuple(map(int, numbers)),
    )
    instrument_weights: Float[AnyArray, "instrument eigen"] = _shipped_field(
        "weights", len(INSTRUMENTS), "eigen"
    )
    flat_basis: Float[AnyArray, "flat key flat_component flat_bin"] = _shipped_field(
        "flat_basis", "flat", NUM_KEYS, "flat_component", "flat_bin"
    )
    flat_weights: Float[AnyArray, "instrument flat"] = _shipped_field(
        "flat_weights", len(INSTRUMENTS), "flat"
    )
    learned_templates: Float[AnyArray, "key bin"] | None = numeric(
        None, POSITIVE, (NUM_KEYS, "bin")
    )
    learned_compass: tuple[float, float] = eqx.field(
        default=(PITCHES[0].item(), PITCHES[-1].item()), static=True, converter=tuple
    )
    threshold: float = numeric(0.55, POSITIVE)
    log_odds_slope: float = numeric(2.5, POSITIVE)
    onset_prob: float = numeric(0.002, PROBABILITY)
    offset_prob: float = numeric(0.05, PROBABILITY)
    quietest_part: float = numeric(0.3, PROBABILITY)
    min_frames: int = count(3, least=1)
    least_share: float = numeric(0.1, POSITIVE)
    search: TimbreSearch = eqx.field(default_factory=TimbreSearch)
    naming: PartNaming = eqx.field(default_factory=PartNaming)

    name = "eigen"

    def __check_init__(self) -> None:
        check_field("families", self.families, NONNEGATIVE, (len(self.basis),))
        check_field("learned_compass", self.learned_compass, POSITIVE, (2,))
        if not self.parts or "auto" in self.parts:
            raise JaxtransError("parts must name the parts or count them")

    @property
    def bank(self) -> Eigeninstruments:
        """The eigeninstruments that ``prior`` chooses, with any learned instrument among them."""
        arrays = self.basis, self.instrument_weights, self.families
        flat = self.flat_basis, self.flat_weights, None
        basis, weights, families = flat if self.prior == "pet" else arrays
        bank = Eigeninstruments.build(basis, weights, families, self.search.kinship)
        if self.learned_templates is None:
            return bank
        return bank.with_instrument(LEARNED, self.learned_templates, self.learned_compass)

    @property
    def mixture(self) -> PartMixture:
        """What turns the program's sites into templates and activations, and back."""
        return PartMixture(self.bank, self.parts, self.prior == "nmf")

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        observed: ArrayLike | None = None,
    ) -> Data:
        """The tuned spectrogram. ``observed`` has a boolean for each of the audio's samples."""
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            return Data.read(recording)

    def program(self, data: Data, observe: bool = True) -> None:
        """The NumPyro program. Without ``observe``, the counts are drawn too."""
        self.mixture.check(data)
        ensemble(self, data.counts.sum(axis=1), data.counts if observe else None, data.observed)

    def notes(self, latents: Latents, data: Data) -> Transcription:
        """The notes of a fit, each with its part."""
        templates, activations = self._fitted(latents, data)
        own, pieces = activations[: data.num_frames], overlapping_chunks(data.num_frames)
        heard = ((frames_of(own, chunk), data.excerpt(chunk)[1]) for chunk in pieces)
        reader = note_reader(self, data, templates, own)
        reader = reader._replace(levels=np.asarray(latents.get("levels", reader.levels)))
        found, end_s = reader(pieces, heard), data.end_s
        notes = [replace(n, offset_s=min(n.offset_s, end_s)) for n in found if n.onset_s < end_s]
        cents = float(data.tuning_cents)
        return Transcription(notes, duration_s=end_s, model=self.name, tuning_cents=cents)

    def predict_audio(self, latents: Latents, data: Data, key: PRNGKeyArray) -> Sound:
        """The sound of counts drawn from a fit, at a level for listening.

        The program's frames are independent, so across a gap the spectrum is interpolated.

        >>> model = eigen.Model(parts=["piano"])
        >>> data = model.prepare("take.wav")
        >>> sound = model.predict_audio(eigen.decode(model, data), data, jax.random.key(0))
        """
        templates, activations = self._fitted(latents, data)
        mean, cells = mean_counts(activations, templates), np.asarray(data.cells())
        mean = np.asarray(mean / share_seen((data.counts, cells), mean))
        seen, frames = np.flatnonzero(cells.any(axis=1)), np.arange(data.num_frames)
        if not len(seen):
            raise JaxtransError("no frame is observed, so there is nothing to predict from")
        mean = np.column_stack([np.interp(frames, seen, column) for column in mean[seen].T])
        counts = np.random.default_rng(np.asarray(jax.random.key_data(key))).poisson(mean)
        sound = as_sound(1.0 * counts, round(data.hop_s * RATE_HZ), key, float(data.tuning_cents))
        return sound._replace(audio=sound.audio[: round(data.end_s * RATE_HZ)])

    def _fitted(self, latents: Latents, data: Data) -> tuple[Templates, Activations]:
        if np.shape(latents.get("pitch", ())) != (len(data.counts), NUM_KEYS):
            raise JaxtransError("the latents must be those of one fit to these data")
        return jax.device_get(self.mixture.from_sites(latents, data)[1:])

    def with_arrays(self, arrays: Arrays) -> Self:
        """A compass that holds no key stands for no learned instrument."""
        check_field("templates", arrays["templates"], POSITIVE, (NUM_KEYS, self.basis.shape[-1]))
        check_field("compass", arrays["compass"], POSITIVE, (2,))
        lowest, highest = arrays["compass"].tolist()
        if not np.any((lowest <= PITCHES) & (highest >= PITCHES)):
            return self.replace(learned_templates=None)
        return self.replace(
            learned_templates=arrays["templates"], learned_compass=(lowest, highest)
        )

    def to_arrays(self) -> Arrays:
        if self.learned_templates is None:
            return {"templates": np.ones((NUM_KEYS, NUM_BINS)), "compass": np.ones(2)}
        templates = np.asarray(self.learned_templates)
        return {"templates": templates, "compass": np.array(self.learned_compass)}


def note_reader(
    model: Model, data: Data, templates: Templates, activations: Activations
) -> NoteReader:
    """From a fit: each part's usual level, and a name for one that has none."""
    by_key, whole = activations.sum(axis=3), templates.mean(axis=2)
    strongest = by_key.max(axis=2)
    levels = (strongest**2).sum(axis=0) / (strongest.sum(axis=0) + 1e-9)
    levels = levels.clip(float(model.quietest_part) * levels.max() + 1e-6)
    ratio = np.asarray(data.counts)[: len(by_key)] / (np.tensordot(by_key, whole, 2) + FLOOR)
    explained = whole * np.tensordot(by_key, ratio, (0, 0))
    names = model.parts if all(model.parts) else model.naming(model.bank, explained)
    chain = KeyChain(*(getattr(model, name) for name in KeyChain._fields))
    return NoteReader(chain, levels, list(numbered(names)), model.min_frames, float(data.hop_s))


def ensemble(
    model: Model,
    totals: Float[AnyArray, " frame"],
    counts: Counts | None = None,
    observed: Bool[AnyArray, "frame *bin"] | None = None,
) -> None:
    """Eq. 7, under flat priors. ``totals`` are the counts in each frame.

    A frame that is not ``observed`` adds nothing to the density, and nor does its prior.
    """
    import numpyro
    import numpyro.distributions as dist

    def uniform(name: str, *shape: int) -> Any:
        return numpyro.sample(name, dist.Dirichlet(jnp.ones(shape)).to_event(len(shape) - 1))

    mixture, parts = model.mixture, len(model.parts)
    eigens, keys, components, bins = mixture.bank.basis.shape
    with numpyro.plate("parts", parts):
        if model.prior == "nmf":
            templates = uniform("templates", keys, components, bins)
        else:
            family = uniform("family", len(mixture.bank.membership))  # P(j | s)
            within = uniform("within", eigens)  # P_j(k | s), once scaled within each family
    if model.prior != "nmf":
        weights = numpyro.deterministic("weights", mixture.weights(family, within))
        templates = mixture.templates(jnp.asarray(weights))  # Eq. 6

    cells = jnp.ones(len(totals), bool) if observed is None else observed
    cells = cells.reshape(len(totals), -1)
    with numpyro.plate("frames", len(totals)), numpyro.handlers.mask(mask=cells.any(axis=1)):
        sites = {
            "pitch": uniform("pitch", keys),  # P(p | t)
            "part": uniform("part", keys, parts),  # P(s | p, t)
            "component": uniform("component", parts, keys, components),  # P(z | s, p, t)
        }
        mean = mean_counts(mixture.activations(totals, sites), templates)
        numpyro.deterministic("mean", mean)
        if counts is None:
            numpyro.sample("counts", dist.Poisson(mean).to_event(1))
        else:  # Eq. 10. Magnitudes are not whole numbers, and what falls out of range is lost.
            numpyro.factor("counts", log_likelihood((counts, cells), mean))
