"""The ``events`` model and its NumPyro program. Every kernel here is tested against it."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.sources.source import Source
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, check_field, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.base import Arrays, BaseModel, shipped
from jaxtrans.models.events import factors, sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode import reading
from jaxtrans.models.events.network.architecture import Network
from jaxtrans.models.events.sound import NUM_PARTS, Acoustics, Notes
from jaxtrans.priors.gamma import Gamma
from jaxtrans.priors.notes import NotePrior
from jaxtrans.priors.templates import noise_bands

_NUM_BANDS = 8  # of noise; so broad that none can pass for a note


@cache
def _shipped_network() -> Network:
    return Network.from_arrays({name: shipped("events", name)() for name in Network.array_names()})


class Model(BaseModel):
    """Notes sound through templates, in a room, over noise, and a network says where they may be.

    >>> model = events.Model(note_bonus=-1.0)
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
        rescoring: The weights with which ``transcribe`` turns a candidate's features into log odds.
        least_confidence: ``transcribe`` reports the notes that are at least this likely.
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
    inverse_temperature: float = numeric(0.002, POSITIVE)
    network: Network = eqx.field(default_factory=_shipped_network)
    network_weight: float = numeric(0.75, NONNEGATIVE)
    note_bonus: float = numeric(2.55, REAL)
    repeat_cost: float = numeric(30.0, NONNEGATIVE)
    rescoring: Any = numeric(shipped("events", "rescoring"), REAL, ("feature",))
    least_confidence: float = numeric(0.5, PROBABILITY)

    name = "events"

    def prepare(
        self,
        audio: Source,
        rate: float | None = None,
        *,
        a4: float | None = None,
        given: Iterable[Note] = (),
        ruled_out: Iterable[Note] = (),
    ) -> Data:
        """The spectrogram, the network's output, and the candidate notes from which to start."""
        from jaxtrans.models.events.decode.listening import prepare

        return prepare(self, audio, rate, a4, tuple(given), tuple(ruled_out))

    def program(self, data: Data, observe: bool = True) -> None:
        """Without ``observe``, the counts and the contour are drawn, and the network is unheard."""
        import numpyro
        import numpyro.distributions as dist

        notes = self.score(data.duration_s, data.places)
        bend = numpyro.sample("bend", self._contours(data), obs=data.contour() if observe else None)
        room = numpyro.sample("room", dist.Categorical(logits=jnp.zeros(len(self.rooms_s))))
        with numpyro.handlers.scale(scale=self.inverse_temperature):
            templates = numpyro.sample(
                "templates", dist.Gamma(*self.template_prior(data)).to_event()
            )
            hiss = dist.Gamma(*self.noise_prior()).expand([data.steps, len(self.bands)])
            noise = numpyro.sample("noise", hiss.to_event())
            mean = sound.render(notes, self.acoustics(templates, noise, room, bend))
            counts = dist.Poisson(mean, validate_args=False).to_event()
            numpyro.sample("counts", counts, obs=data.counts if observe else None)
        if observe:
            numpyro.factor("repeats", -self.repeat_cost * factors.count_repeats(notes))
            numpyro.factor("network", factors.network_factor(self, data, notes))
            numpyro.factor("given", factors.given_factor(data, notes))

    def score(self, duration_s: float, places: int) -> Notes:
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

    def notes(self, latents: Mapping[str, Any], data: Data) -> Transcription:
        """The living notes. Their confidence is the network's, where the data have its output."""
        return reading.from_latents(self, latents, data)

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
        self, templates: AnyArray, noise: AnyArray, room: Any, bend: Float[AnyArray, "step key"]
    ) -> Acoustics:
        room_s = jnp.asarray(self.rooms_s)[room]
        return Acoustics(templates, self.bands, noise, room_s, jnp.asarray(self.fades_s), bend)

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
