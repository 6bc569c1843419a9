"""Each frame's counts are drawn from a mixture of parts and pitches (Grindlay and Ellis 2011)."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.audio.spectrogram import NUM_BINS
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
from jaxtrans.core.music.instruments import INSTRUMENTS, LEARNED, parse_parts
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.base import Arrays, BaseModel, shipped
from jaxtrans.models.eigen import mixture
from jaxtrans.models.eigen.bank import HOP, HOP_S, PITCHES, Eigeninstruments

PRIORS = ("hpet", "pet", "nmf")
_SPECTRA = (NUM_KEYS, "component", "bin")


class Data(Checked):
    """A spectrogram, frame by bin, in the bins of the model's basis.

    >>> data = eigen.Data(counts)

    Attributes:
        counts: Magnitudes, which the model takes for counts.
        hop_s: The time from one frame to the next.
        duration_s: The length of the audio, if that is less than the frames'.
        tuning_cents: How far the bins were moved from A4 = 440 Hz.
    """

    counts: Float[AnyArray, "frame bin"] = numeric(support=NONNEGATIVE, shape=("frame", "bin"))
    hop_s: float = numeric(HOP_S, POSITIVE)
    duration_s: float | None = numeric(None, POSITIVE)
    tuning_cents: float = numeric(0.0)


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
    """

    parts: tuple[str, ...] = eqx.field(default=("",), static=True, converter=_as_parts)
    prior: str = one_of(*PRIORS)
    basis: Float[Array, "eigen key component bin"] = _shipped_field("basis", "eigen", *_SPECTRA)
    families: tuple[int, ...] = eqx.field(
        default_factory=partial(_stored, "families"),
        static=True,
        converter=lambda numbers: tuple(map(int, numbers)),
    )
    instrument_weights: Float[Array, "instrument eigen"] = _shipped_field(
        "weights", len(INSTRUMENTS), "eigen"
    )
    flat_basis: Float[Array, "flat key flat_component flat_bin"] = _shipped_field(
        "flat_basis", "flat", NUM_KEYS, "flat_component", "flat_bin"
    )
    flat_weights: Float[Array, "instrument flat"] = _shipped_field(
        "flat_weights", len(INSTRUMENTS), "flat"
    )
    learned_templates: Float[Array, "key bin"] | None = numeric(None, POSITIVE, (NUM_KEYS, "bin"))
    learned_compass: tuple[float, float] = eqx.field(
        default=(PITCHES[0].item(), PITCHES[-1].item()), static=True, converter=tuple
    )
    threshold: float = numeric(0.55, POSITIVE)
    log_odds_slope: float = numeric(2.5, POSITIVE)
    onset_prob: float = numeric(0.002, PROBABILITY)
    offset_prob: float = numeric(0.05, PROBABILITY)
    quietest_part: float = numeric(0.3, PROBABILITY)
    min_frames: int = count(3, least=1)

    name = "eigen"

    def __check_init__(self) -> None:
        check_field("families", self.families, NONNEGATIVE, (len(self.basis),))
        check_field("learned_compass", self.learned_compass, POSITIVE, (2,))
        if not self.parts or "auto" in self.parts:
            raise JaxtransError("parts must name the parts or count them")

    @property
    def bank(self) -> Eigeninstruments:
        """The eigeninstruments that ``prior`` chooses, with any learned instrument among them."""
        flat = self.prior == "pet"
        bank = (
            Eigeninstruments.build(self.flat_basis, self.flat_weights, None)
            if flat
            else Eigeninstruments.build(self.basis, self.instrument_weights, self.families)
        )
        if self.learned_templates is None:
            return bank
        return bank.with_instrument(LEARNED, self.learned_templates, self.learned_compass)

    def prepare(self, audio: Source, rate: float | None = None, *, a4: float | None = None) -> Data:
        """The tuned spectrogram."""
        with Recording(audio, rate, a4=a4) as recording:
            counts = Analyser(recording, HOP).whole()
            return Data(counts, HOP_S, recording.duration_s, recording.tuning_cents)

    def program(self, data: Data, observe: bool = True) -> None:
        """The NumPyro program. Without ``observe``, the counts are drawn too."""
        mixture.check_data(self, data)
        ensemble(self, data.counts.sum(axis=1), data.counts if observe else None)

    def notes(self, latents: Latents, data: Data) -> Transcription:
        """The notes of a fit, each with its part."""
        from jaxtrans.models.eigen.decoding import notes_of_latents

        return notes_of_latents(self, latents, data)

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


def ensemble(
    model: Model, totals: Float[Array, " frame"], counts: Float[Array, "frame bin"] | None = None
) -> None:
    """Eq. 7, under flat priors. ``totals`` are the counts in each frame."""
    import numpyro
    import numpyro.distributions as dist

    def uniform(name: str, *shape: int) -> Any:
        return numpyro.sample(name, dist.Dirichlet(jnp.ones(shape)).to_event(len(shape) - 1))

    bank, parts = model.bank, len(model.parts)
    eigens, keys, components, bins = bank.basis.shape
    with numpyro.plate("parts", parts):
        if model.prior == "nmf":
            templates = uniform("templates", keys, components, bins)
        else:
            family = uniform("family", len(bank.membership))  # P(j | s)
            within = uniform("within", eigens)  # P_j(k | s), once scaled within each family
    if model.prior != "nmf":
        weights = numpyro.deterministic("weights", mixture.weights_of(model, family, within))
        templates = mixture.templates_of(model, jnp.asarray(weights))  # Eq. 6

    with numpyro.plate("frames", len(totals)):
        pitch = uniform("pitch", keys)  # P(p | t)
        part = uniform("part", keys, parts)  # P(s | p, t)
        component = uniform("component", parts, keys, components)  # P(z | s, p, t)
        activations = mixture.activations_of(model, totals, pitch, part, component)
        mean = numpyro.deterministic("mean", mixture.mean_counts(activations, templates))
        if counts is None:
            numpyro.sample("counts", dist.Poisson(mean).to_event(1))
        else:  # Eq. 10. Magnitudes are not whole numbers, and what falls out of range is lost.
            numpyro.factor("counts", (counts * jnp.log(mean)).sum(axis=1))
