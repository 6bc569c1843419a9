"""The ``events`` model and its NumPyro program. Every kernel here is tested against it."""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxtrans.audio.loudness import as_sound
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, check_field, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import Arrays, BaseModel, shipped
from jaxtrans.models.events import factors, sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.candidates import CandidateRules
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import FitRules
from jaxtrans.models.events.decode.known import GivenRules
from jaxtrans.models.events.decode.live import StreamRules
from jaxtrans.models.events.decode.offsets import OffsetRules
from jaxtrans.models.events.decode.preparing import as_data
from jaxtrans.models.events.decode.rescoring import ConfidenceRules
from jaxtrans.models.events.decode.residual import ResidualRules
from jaxtrans.models.events.decode.speech import SpeechRules
from jaxtrans.models.events.kit import KitPrior
from jaxtrans.models.events.latents import notes_of
from jaxtrans.models.events.network.architecture import Network
from jaxtrans.models.events.reading.bends import BendRules
from jaxtrans.models.events.reading.intonation import PitchRules
from jaxtrans.models.events.reading.pedal import PedalRules
from jaxtrans.models.events.reading.reader import PlaceReader, ended
from jaxtrans.models.events.reading.timbres import TimbreRules
from jaxtrans.models.events.reading.timing import TimingRules
from jaxtrans.models.events.reading.velocity import VelocityRules
from jaxtrans.models.events.sound import NUM_PARTS, STEP, Acoustics, Kit, Notes
from jaxtrans.models.parts.drums import DrumRules, find_strokes
from jaxtrans.models.parts.song import SongRules
from jaxtrans.priors.gamma import Gamma
from jaxtrans.priors.notes import NotePrior
from jaxtrans.priors.templates import noise_bands

_NUM_BANDS = 8  # of noise; so broad that none can pass for a note
# The shipped ``rescoring`` gives the odds of a note under the program that has these values.
FITTED_INVERSE_TEMPERATURE, FITTED_NETWORK_WEIGHT, FITTED_NOTE_BONUS = 0.002, 1.0, 2.9


@cache
def _shipped_network() -> Network:
    return Network.from_arrays({name: shipped("events", name)() for name in Network.array_names()})


class Model(BaseModel):
    """Notes sound through templates, in a room, over noise, and a network says where they may be.

    >>> model = events.Model(note_bonus=2.0)
    >>> jaxtrans.transcribe("take.wav", model=model)

    Attributes:
        note_prior: How many notes there are, how high and how long.
        mean_amplitude: Of each part of a note, in counts.
        fades_s: The time constants of the attack, the decay and the sustain.
        rooms_s: The time constants, equally likely, with which a note may die after its offset.
        bend_spread: The standard deviation of a pitch contour, in semitones.
        bend_correlation: Of a contour from one step to the next.
        templates: The modes of the templates, for struck and for held notes.
        template_concentration: The counts that a template must hear to move halfway to them.
        bands: The spectra of the noise.
        noise_mode, noise_concentration: Of each band's gamma prior, in counts.
        inverse_temperature: The power on the likelihood, and on the priors of templates and noise.
            It is small because cells overlap, and templates are never quite right.
        network: The amortised proposal.
        network_weight: The power on the network's odds of each note.
        note_bonus: Nats added to those odds.
        repeat_cost: Nats for two notes on one key whose onsets cannot be told apart.
        rescoring: The weights with which ``decode`` turns a candidate's features into log odds.
        least_confidence: ``decode`` keeps the notes that are at least this likely.
        candidates, speech, given, offsets: The rules that read the network's output.
        fit, residual, confidence: The rules by which ``decode`` decides.
        timbre, timing, pedal, velocity: The rules that read how the notes were played.
        bends, pitch: The rules that read their intonation.
        live: The rules of a ``Stream``.
        kit: The sound of the drums, if the data have any.
        drums, song: The rules that find the drums, and the other parts of a song.
    """

    note_prior: NotePrior = eqx.field(default_factory=NotePrior)
    mean_amplitude: float = numeric(1000.0, POSITIVE)
    fades_s: Any = numeric(np.array([0.06, 0.35, 2.5], np.float32), POSITIVE, (NUM_PARTS,))
    rooms_s: Any = numeric(np.array([0.04, 0.08, 0.16, 0.32], np.float32), POSITIVE, ("room",))
    bend_spread: float = numeric(0.2, POSITIVE)
    bend_correlation: float = numeric(0.8, PROBABILITY)
    templates: Any = numeric(
        shipped("events", "templates"), POSITIVE, (2, NUM_KEYS, NUM_PARTS, "bin")
    )
    template_concentration: float = numeric(1500.0, POSITIVE)
    bands: Any = numeric(lambda: noise_bands(_NUM_BANDS), POSITIVE, ("band", "bin"))
    noise_mode: float = numeric(30.0, POSITIVE)
    noise_concentration: float = numeric(0.5, POSITIVE)
    inverse_temperature: float = numeric(FITTED_INVERSE_TEMPERATURE, POSITIVE)
    network: Network = eqx.field(default_factory=_shipped_network)
    network_weight: float = numeric(FITTED_NETWORK_WEIGHT, NONNEGATIVE)
    note_bonus: float = numeric(FITTED_NOTE_BONUS, REAL)
    repeat_cost: float = numeric(30.0, NONNEGATIVE)
    rescoring: Any = numeric(shipped("events", "rescoring"), REAL, ("feature",))
    least_confidence: float = numeric(0.5, PROBABILITY)
    candidates: CandidateRules = eqx.field(default_factory=CandidateRules)
    speech: SpeechRules = eqx.field(default_factory=SpeechRules)
    given: GivenRules = eqx.field(default_factory=GivenRules)
    offsets: OffsetRules = eqx.field(default_factory=OffsetRules)
    fit: FitRules = eqx.field(default_factory=FitRules)
    confidence: ConfidenceRules = eqx.field(default_factory=ConfidenceRules)
    residual: ResidualRules = eqx.field(default_factory=ResidualRules)
    timbre: TimbreRules = eqx.field(default_factory=TimbreRules)
    timing: TimingRules = eqx.field(default_factory=TimingRules)
    velocity: VelocityRules = eqx.field(default_factory=VelocityRules)
    pitch: PitchRules = eqx.field(default_factory=PitchRules)
    pedal: PedalRules = eqx.field(default_factory=PedalRules)
    bends: BendRules = eqx.field(default_factory=BendRules)
    live: StreamRules = eqx.field(default_factory=StreamRules)
    kit: KitPrior = eqx.field(default_factory=KitPrior)
    drums: DrumRules = eqx.field(default_factory=DrumRules)
    song: SongRules = eqx.field(default_factory=SongRules)

    name = "events"

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        given: Iterable[Note] = (),
        ruled_out: Iterable[Note] = (),
        observed: ArrayLike | None = None,
        drums: bool = False,
    ) -> Data:
        """The spectrogram, the network's output, and the candidate notes from which to start.

        With ``drums``, the data also hold the strokes that the drums' own network hears.
        """
        with Recording(audio, rate, a4=a4, observed=observed) as recording:
            strokes = find_strokes(self.drums, recording, named=True) if drums else ()
            return as_data(self, recording, tuple(given), tuple(ruled_out), strokes)

    def program(self, data: Data, observe: bool = True) -> None:
        """Without ``observe``, the counts and the contour are drawn, and the network is unheard."""
        import numpyro
        import numpyro.distributions as dist

        notes = self.score(data.span_s, data.places)
        bend = numpyro.sample("bend", self._contours(data), obs=data.contour() if observe else None)
        room = numpyro.sample("room", dist.Categorical(logits=jnp.zeros(len(self.rooms_s))))
        kit = self.kit_of(data)
        if kit:
            strength = dist.Exponential(1 / self.mean_amplitude).expand(kit.amplitude.shape)
            kit = kit._replace(amplitude=numpyro.sample("stroke_amplitude", strength.to_event()))
        with numpyro.handlers.scale(scale=self.inverse_temperature):
            if kit:
                spectra = dist.Gamma(*self.kit.template_prior()).to_event()
                kit = kit._replace(templates=numpyro.sample("kit_templates", spectra))
            templates = numpyro.sample(
                "templates", dist.Gamma(*self.template_prior(data)).to_event()
            )
            hiss = dist.Gamma(*self.noise_prior()).expand([data.steps, len(self.bands)])
            noise = numpyro.sample("noise", hiss.to_event())
            mean = sound.render(notes, self.acoustics(templates, noise, room, bend, kit))
            counts = dist.Poisson(mean, validate_args=False)
            counts = counts.mask(data.weights() > 0) if observe else counts
            numpyro.sample("counts", counts.to_event(), obs=data.counts if observe else None)
        if observe:
            numpyro.factor("repeats", -self.repeat_cost * factors.count_repeats(notes))
            numpyro.factor("network", self.network_factor(data, notes))
            numpyro.factor("given", factors.given_factor(data, notes))

    def score(self, duration_s: AnyArray | float, places: int) -> Notes:
        """The program's first part. With many more places than notes, their number is Poisson."""
        import numpyro
        import numpyro.distributions as dist

        prior = self.note_prior
        with numpyro.plate("places", places):
            alive = numpyro.sample("alive", dist.Bernoulli(prior.occupancy(duration_s, places)))
            key = numpyro.sample("key", dist.Categorical(logits=prior.key_log_probabilities()))
            onset_s = numpyro.sample("onset_s", dist.Uniform(0.0, duration_s))
            length = dist.LogNormal(jnp.log(prior.median_duration_s), prior.log_duration_spread)
            length_s = numpyro.sample("length_s", length)
            held = numpyro.sample("held", dist.Uniform(0.0, 1.0))
            strength = dist.Exponential(1 / self.mean_amplitude).expand([NUM_PARTS])
            amplitude = numpyro.sample("amplitude", strength.to_event(1))
        return Notes(key, onset_s, onset_s + length_s, held, amplitude, alive.astype(bool))

    def network_factor(self, data: Data, notes: Notes) -> Float[Array, ""]:
        if data.proposal is None:
            return jnp.zeros(())
        beliefs = factors.Beliefs.of(data.proposal.planes, self.network_weight, self.offsets)
        each = factors.log_factor(data, beliefs, self.note_bonus, notes)
        return jnp.sum(jnp.where(notes.alive, each, 0))

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The living notes and any strokes, with the confidence from ``decode`` or a network."""
        reader = PlaceReader(self, Evidence.of(data))
        found = reader.finish(reader.read_latents(latents, data))
        strokes = ended(reader.evidence.strokes, found.duration_s)
        return dataclasses.replace(found, notes=[*found, *strokes])

    def predict_audio(self, latents: Mapping[str, Any], data: Data, key: PRNGKeyArray) -> Sound:
        """A draw of the spectrogram, unobserved steps included, as sound.

        >>> data = events.Model().prepare("take.wav")
        >>> latents = events.decode(events.Model(), data)
        >>> events.Model().predict_audio(latents, data, jax.random.key(0)).save("heard.wav")
        """
        templates, noise, room = (latents[name] for name in ("templates", "noise", "room"))
        kit = self.kit_of(data, latents)
        acoustics = self.acoustics(templates, noise, room, data.contour(), kit)
        mean = sound.render(notes_of(latents, data), acoustics)
        counts = jax.random.poisson(key, mean)[: Evidence.of(data).num_steps]
        return as_sound(np.asarray(counts), STEP, key, float(data.tuning_cents))

    def template_prior(self, data: Data) -> Gamma:
        """Its mode lies between the struck and the held templates."""
        if data.counts.shape[1] != self.bands.shape[1]:
            raise JaxtransError(f"counts must have the {self.bands.shape[1]} bins of the templates")
        struck, held = self.templates
        share = 0.0 if data.held_share is None else data.held_share[:, None, None]
        counts = self.template_concentration * ((1 - share) * struck + share * held)
        return Gamma(jnp.asarray(counts) + 1, jnp.sum(counts, axis=2, keepdims=True))

    def noise_prior(self) -> Gamma:
        return Gamma(self.noise_concentration + 1, self.noise_concentration / self.noise_mode)

    def amplitude_prior(self) -> Gamma:
        """The exponential prior, as it weighs against the untempered likelihood."""
        return Gamma(1.0, 1 / (self.inverse_temperature * self.mean_amplitude))

    def acoustics(
        self,
        templates: AnyArray,
        noise: AnyArray,
        room: Any,
        bend: Float[AnyArray, "step key"],
        kit: Kit | None = None,
    ) -> Acoustics:
        room_s = jnp.asarray(self.rooms_s)[room]
        return Acoustics(templates, self.bands, noise, room_s, jnp.asarray(self.fades_s), bend, kit)

    def kit_of(self, data: Data, latents: Mapping[str, Any] | None = None) -> Kit | None:
        """The data's drums, if any. A site that the latents lack starts as its prior suggests."""
        if data.strokes is None:
            return None
        if data.counts.shape[1] != self.kit.templates.shape[1]:
            raise JaxtransError("the kit's templates must have the bins of counts")
        latents, usual = latents or {}, self.mean_amplitude * jnp.ones(len(data.strokes.key))
        templates = latents.get("kit_templates", self.kit.template_prior().mode)
        amplitude = latents.get("stroke_amplitude", usual)
        return Kit(data.strokes, amplitude, jnp.asarray(templates), self.kit.fades_s)

    def with_arrays(self, arrays: Arrays) -> Self:
        """A profile may hold a network of its own. If not, it gains from each release's."""
        model = self.replace(templates=arrays["templates"])
        check_field("worth", arrays["worth"], POSITIVE, (1,))
        model = model.replace(template_concentration=float(arrays["worth"][0]))
        if arrays.keys().isdisjoint(Network.array_names()):
            return model
        for name, array in self.network.to_arrays().items():
            check_field(name, arrays[name], REAL, array.shape)
        return model.replace(network=Network.from_arrays(arrays))

    def to_arrays(self) -> Arrays:
        arrays = {"templates": self.templates, "worth": np.array([self.template_concentration])}
        adapted = not eqx.tree_equal(*jax.device_get((self.network, _shipped_network())))
        return arrays | self.network.to_arrays() if adapted else arrays

    def _contours(self, data: Data) -> Any:
        """On each key, a first-order autoregression that starts from the key itself."""
        import numpyro.distributions as dist

        spread = self.bend_spread * jnp.sqrt(1 - self.bend_correlation**2)
        shocks = dist.Normal(0.0, spread).expand([data.steps, NUM_KEYS]).to_event()
        memory = dist.transforms.RecursiveLinearTransform(self.bend_correlation * jnp.eye(NUM_KEYS))
        return dist.TransformedDistribution(shocks, memory)
