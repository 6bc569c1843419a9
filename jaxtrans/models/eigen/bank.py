"""The eigeninstruments, and what a part's name says about its weights on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import is_traced
from jaxtrans.core.music.instruments import FAMILIES, INSTRUMENTS, LEARNED, members
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.priors.templates import normalised

HOP = 512
HOP_S = HOP / RATE_HZ
PITCHES = LOWEST_KEY + np.arange(NUM_KEYS)


def compass(name: str) -> Bool[np.ndarray, " key"]:
    return (INSTRUMENTS[name].lowest <= PITCHES) & (INSTRUMENTS[name].highest >= PITCHES)


@dataclass(frozen=True)
class Eigeninstruments:
    """A spectrum of ``basis`` sums to one, less the chance that its key is out of range.

    ``weights`` mix the basis into each of ``names``, and ``kin`` is uniform over that one's family.
    """

    basis: Float[AnyArray, "eigen key component bin"]
    names: tuple[str, ...]
    weights: Float[AnyArray, "instrument eigen"]
    kin: Float[np.ndarray, "instrument eigen"]
    compasses: Bool[np.ndarray, "instrument key"]
    families: Int[np.ndarray, " eigen"]
    kinship: AnyArray

    @classmethod
    def build(
        cls, basis: AnyArray, weights: AnyArray, families: Sequence[int] | None, kinship: AnyArray
    ) -> Self:
        """Without ``families``, all instruments share one subspace, as in PET."""
        numbers = np.zeros(len(basis), int) if families is None else np.array(families)
        own = np.array([[FAMILIES.index(each.family)] for each in INSTRUMENTS.values()])
        kin = (numbers == own) | ~(numbers == own).any(axis=1, keepdims=True) | (families is None)
        compasses = np.array([compass(name) for name in INSTRUMENTS])
        names = tuple(INSTRUMENTS)
        return cls(basis, names, normalised(weights), normalised(kin), compasses, numbers, kinship)

    def with_instrument(
        self, name: str, templates: Float[AnyArray, "key bin"], pitches: tuple[float, float]
    ) -> Self:
        """One more instrument, which is also its own eigeninstrument and its own family."""
        xp = jnp if is_traced((self.basis, self.weights, templates)) else np
        own = (pitches[0] <= PITCHES) & (pitches[1] >= PITCHES)
        spectra = xp.broadcast_to((own[:, None] * templates)[:, None], self.basis.shape[1:])
        corner = np.pad(np.ones((1, 1), np.float32), [(size, 0) for size in self.kin.shape])
        return replace(
            self,
            basis=xp.concatenate([self.basis, spectra[None]]),
            names=(*self.names, name),
            weights=xp.pad(self.weights, (0, 1)) + corner,
            kin=np.pad(self.kin, (0, 1)) + corner,
            compasses=np.vstack([self.compasses, own]),
            families=np.append(self.families, self.families.max() + 1),
        )

    @property
    def membership(self) -> Float[np.ndarray, "family eigen"]:
        return (self.families == np.unique(self.families)[:, None]).astype(np.float32)

    def allowed(self, part: str) -> list[int]:
        """The instruments that a part may be: one, a family's, or for the empty name any."""
        if part == LEARNED and part not in self.names:
            raise JaxtransError(
                f"the instrument {LEARNED!r} needs a profile from learn --model eigen"
            )
        wanted = (members(part) or [part]) if part else self.names
        return [self.names.index(name) for name in wanted]

    def first_weights(self, parts: Sequence[str]) -> Float[AnyArray, "part eigen"]:
        """A named instrument's own, with a little of its family; or else an even mixture."""
        members = normalised(
            np.array([np.isin(range(len(self.names)), self.allowed(p)) for p in parts])
        )
        own = (1 - self.kinship) * np.array([[part in self.names] for part in parts], np.float32)
        return own * (members[..., None] * self.weights).sum(axis=1) + (1 - own) * (
            members @ self.kin
        )

    def playable(self, parts: Sequence[str]) -> Bool[np.ndarray, "part key"]:
        return np.array([self.compasses[self.allowed(part)].any(axis=0) for part in parts])

    def spectra(
        self, weights: Float[np.ndarray, "part eigen"]
    ) -> Float[np.ndarray, "part key bin"]:
        """One whole spectrum for each key, whatever the range."""
        return normalised(
            np.tensordot(weights.astype(np.float32), self.basis.mean(axis=2), 1) + 1e-9
        )
