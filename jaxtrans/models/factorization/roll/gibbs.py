"""A blocked Gibbs sampler for ``piano_roll``, which draws each key's whole row at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.core.fields import PROBABILITY, Checked, numeric
from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors.gibbs import SampleInfo
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.problems import PianoRoll
from jaxtrans.models.factorization.roll import rows, search
from jaxtrans.priors import chains


class roll_gibbs(Checked):
    """Draws of the ``roll``, by forward filtering and backward sampling of each key in turn.

    >>> model = factorization.Model(templates=np.eye(3) + 0.1)
    >>> sampler = factorization.roll_gibbs(model, factorization.Data(np.full((4, 3), 9)))
    >>> sounding = (infer.sample(sampler, jax.random.key(0)).draws["roll"] > 0).mean(axis=(0, 1))

    The draws also hold ``polyphony``, the mean number of keys that sound. Each chain starts from
    the search's roll, with a random half of the keys silenced.

    Attributes:
        keys: If given, only these keys are drawn, and the others stay as they start.
    """

    model: Model
    data: Data
    keys: Bool[Array, " key"] | None = numeric(None, PROBABILITY, ("key",))
    monitored_sites = ("polyphony",)

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> PianoRoll:
        if latents and "roll" in latents:
            return (latents["roll"] * self.data.own[:, None]).astype(jnp.int8)
        roll = search.search(self.model, self.data).roll
        silenced = self._visited & jax.random.bernoulli(key, 0.5, roll.shape[1:])
        return jnp.where(silenced, 0, roll).astype(jnp.int8)

    @highest_precision
    def step(self, key: PRNGKeyArray, state: PianoRoll) -> tuple[PianoRoll, SampleInfo]:
        def draw(row: Array, *chain: Array) -> Array:
            return chains.sample_path(jax.random.fold_in(key, row), *chain)

        problem = search.roll_problem(self.model, self.data)
        state, _ = rows.sweep(problem, state, self._visited, draw)
        return state, SampleInfo(rows.log_density(problem, state))

    def redraw(self, key: PRNGKeyArray, sites: Latents) -> Latents:
        """One step from the program's sites to new ones, as NumPyro's ``HMCGibbs`` needs."""
        return {"roll": self.step(key, sites["roll"])[0]}

    def log_likelihood(self, state: PianoRoll) -> dict[str, Float[Array, " frame"]]:
        """A point is a frame."""
        from jaxtrans.models.factorization.programs import roll_cells

        likelihood, keyboard, _, given, magnitudes, _ = search.roll_problem(self.model, self.data)
        mean, weight = keyboard.sound(state, given), keyboard.likelihood_weight
        return roll_cells(likelihood, weight, mean, magnitudes).by_frame(given.counted)

    def latents(self, state: PianoRoll) -> Latents:
        return {"roll": state, "polyphony": jnp.sum(state > 0) / self.data.own.sum()}

    def program(self, observe: bool = True) -> None:
        """The NumPyro program that this samples."""
        self.model.roll_program(self.data, observe)

    @property
    def _visited(self) -> Bool[Array, " key"]:
        every = jnp.ones(len(self.model.decay), bool)
        return every if self.keys is None else every & jnp.asarray(self.keys, bool)
