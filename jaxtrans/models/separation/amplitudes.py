"""How strong each partial of each note is: Peeling's intensity model, with combs for templates.

A magnitude is a Poisson count. Its mean is the sum over notes of an activation in each frame times
a strength for each partial, plus smooth noise. Where partials coincide the counts cannot tell them
apart, and the prior does: the notes of a part have about the same timbre.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxtrans.core.fields import POSITIVE, Checked, count, numeric
from jaxtrans.models.separation.combs import NUM_PARTIALS, Comb

_NUM_BANDS = 24  # of the noise
_STEPS = 4  # of EM in each round
_TINY = np.float32(1e-9)
_NUMBERS = np.arange(NUM_PARTIALS).clip(1)
_FIRST_TIMBRE = np.where(np.arange(NUM_PARTIALS) > 0, 1 / _NUMBERS, 0.1).astype(np.float32)


class Amplitudes(NamedTuple):
    activation: Float[np.ndarray, " row"]
    strength: Float[np.ndarray, "note partial"]
    noise: Float[np.ndarray, "frame band"]


class Mixture(NamedTuple):
    """The data, and the priors of the moment.

    ``cost`` is the rate of an activation's exponential prior, and ``usual`` the mode of a
    strength's gamma prior, which is worth ``worth`` counts.
    """

    magnitudes: Float[np.ndarray, "frame bin"]
    matrix: sparse.csc_array
    note: Int[np.ndarray, " row"]
    bands: Float[np.ndarray, "band bin"]
    areas: Float[np.ndarray, "row partial"]
    cost: Float[np.ndarray, " row"]
    usual: Float[np.ndarray, "note partial"]
    worth: Float[np.ndarray, "note partial"]

    def program(self) -> None:
        """The NumPyro program, of which ``step`` climbs the density."""
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        activation = numpyro.sample("activation", dist.Exponential(self.cost).to_event())
        timbre = dist.Gamma(1 + self.worth, self.worth / self.usual)
        strength = numpyro.sample("strength", timbre.to_event())
        flat = dist.ImproperUniform(
            dist.constraints.positive, (), (len(self.magnitudes), len(self.bands))
        )
        noise = numpyro.sample("noise", flat)
        notes = self.matrix.toarray() @ jnp.ravel(activation[:, None] * strength[self.note])
        mean = notes.reshape(self.magnitudes.shape) + noise @ self.bands
        counts = dist.Poisson(mean, validate_args=False)
        numpyro.sample("magnitudes", counts.to_event(), obs=self.magnitudes)

    def step(self, state: Amplitudes) -> Amplitudes:
        """One step of EM."""
        amplitudes = self.amplitudes(state)
        ratio = self.ratio(amplitudes, state.noise)
        counts = amplitudes * self.gathered(ratio)
        exposure = (self.areas * state.strength[self.note]).sum(axis=1)
        activation = counts.sum(axis=1) / (exposure + self.cost)
        exposures = self.by_note(self.areas * activation[:, None])
        strength = (self.by_note(counts) + self.worth) / (exposures + self.worth / self.usual)
        noise = state.noise * (ratio @ self.bands.T) / self.bands.sum(axis=1)
        return Amplitudes(activation + _TINY, strength, noise + _TINY)

    def amplitudes(self, state: Amplitudes) -> Float[np.ndarray, "row partial"]:
        return state.activation[:, None] * state.strength[self.note]

    def ratio(
        self, amplitudes: Float[np.ndarray, "row partial"], noise: Float[np.ndarray, "frame band"]
    ) -> Float[np.ndarray, "frame bin"]:
        """The magnitudes over their means."""
        notes = (self.matrix @ amplitudes.ravel()).reshape(self.magnitudes.shape)
        return self.magnitudes / (notes + noise @ self.bands + _TINY)

    def gathered(self, cells: Float[np.ndarray, "frame bin"]) -> Float[np.ndarray, "row partial"]:
        """The sum of the cells under each partial, weighted by its shape."""
        return (self.matrix.T @ cells.ravel()).reshape(self.areas.shape)

    def by_note(
        self, values: Float[np.ndarray, "row partial"]
    ) -> Float[np.ndarray, "note partial"]:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.note, prepend=-1)))


class TimbrePrior(Checked):
    """The priors on a note's partials, and the steps of their fit.

    >>> jaxtrans.separation.TimbrePrior(likeness=0.5).likeness
    0.5

    Attributes:
        likeness: The weight of the part's timbre on a note's, where the note's own counts weigh 1.
        semitones: Notes this far apart still have much the same timbre.
        fade_s: Outside its note, an activation's prior falls off over this time.
        rounds: How often the timbres are learned again, with a few steps of EM after each.
    """

    likeness: float = numeric(0.3, POSITIVE)
    semitones: float = numeric(4.0, POSITIVE)
    fade_s: float = numeric(0.2, POSITIVE)
    rounds: int = count(6, least=1)

    def mixture(self, magnitudes: Float[np.ndarray, "frame bin"], comb: Comb) -> Mixture:
        """With the same first timbre for every note. Each note must have a row."""
        matrix, note = comb.matrix(len(magnitudes)), comb.rows.note
        areas = (matrix.T @ np.ones(magnitudes.size, np.float32)).reshape(-1, NUM_PARTIALS)
        places = np.sqrt(np.linspace(0, 1, magnitudes.shape[1])) * (_NUM_BANDS - 1)
        bands = (1 - np.abs(places - np.arange(_NUM_BANDS)[:, None])).clip(1e-6).astype(np.float32)
        cost = (areas @ _FIRST_TIMBRE) * (1e-3 + (comb.rows.outside_s / self.fade_s) ** 2)
        usual = np.tile(_FIRST_TIMBRE, (note[-1] + 1, 1))
        return Mixture(magnitudes, matrix, note, bands, areas, cost.astype("f4"), usual, usual)

    def fit(
        self,
        magnitudes: Float[np.ndarray, "frame bin"],
        comb: Comb,
        pitches: Int[np.ndarray, " note"],
        parts: Int[np.ndarray, " note"],
    ) -> tuple[Float[np.ndarray, "row partial"], Float[np.ndarray, "frame bin"]]:
        """The amplitude of every partial, and the spectrogram of the noise."""
        mixture = self.mixture(magnitudes, comb)
        first = magnitudes.max(axis=1)[comb.rows.frame] * np.exp(-comb.rows.outside_s / 0.05)
        noise = 0.1 * (magnitudes @ mixture.bands.T) / mixture.bands.sum(axis=1)
        state = Amplitudes(first.astype(np.float32) + _TINY, mixture.usual, noise)
        for done in range(self.rounds):
            usual = self._timbres(mixture, state, pitches, parts) if done else mixture.usual
            exposures = mixture.by_note(mixture.areas * state.activation[:, None])
            worth = np.float32(self.likeness) * exposures * usual + _TINY
            mixture = mixture._replace(usual=usual, worth=worth)
            for _ in range(_STEPS):
                state = mixture.step(state)
        return mixture.amplitudes(state), state.noise @ mixture.bands

    def _timbres(
        self,
        mixture: Mixture,
        state: Amplitudes,
        pitches: Int[np.ndarray, " note"],
        parts: Int[np.ndarray, " note"],
    ) -> Float[np.ndarray, "note partial"]:
        """What each note's part and its other partials suggest, trusting those that stand alone."""
        amplitudes = mixture.amplitudes(state)
        ratio = mixture.ratio(amplitudes, state.noise)
        means = mixture.gathered(mixture.magnitudes / (ratio + _TINY))
        own = mixture.by_note(amplitudes**2 * mixture.areas * 0.6)
        trust = (own / (mixture.by_note(amplitudes * means) + _TINY)).clip(1e-3, 1) ** 2
        level = mixture.by_note(state.activation[:, None])
        trust *= np.sqrt(level / level.max())
        logs = np.log(state.strength / _FIRST_TIMBRE + 1e-6)
        low = trust / _NUMBERS
        gain = (low * logs).sum(axis=1, keepdims=True) / low.sum(axis=1, keepdims=True)
        near = np.exp(-np.abs(pitches[:, None] - pitches) / self.semitones)
        near *= parts[:, None] == parts
        octaves = np.log2(_NUMBERS)
        beside = np.exp(-np.abs(octaves[:, None] - octaves) / 0.5)
        beside = np.eye(NUM_PARTIALS) + 0.3 * beside / beside.sum(axis=0)
        shape = (near @ (trust * (logs - gain)) @ beside) / (near @ trust @ beside + 1e-3)
        return (_FIRST_TIMBRE * np.exp(gain + shape)).astype(np.float32)
