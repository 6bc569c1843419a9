"""The eigeninstruments, and what a part's name says about its weights on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.instruments import FAMILIES, INSTRUMENTS, LEARNED, members
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.priors.templates import normalised

HOP = 512
HOP_S = HOP / RATE_HZ
PITCHES = LOWEST_KEY + np.arange(NUM_KEYS)
_KINSHIP = 0.1  # the weight that a named instrument first gives to the rest of its family
_REGISTER = 0.1  # the weight, for each count, of how near a key is to the middle of a range
_FLOOR = 1e-4  # for each bin of a template, so that a note out of range is merely unlikely


def compass(name: str) -> Bool[np.ndarray, " key"]:
    return (INSTRUMENTS[name].lowest <= PITCHES) & (INSTRUMENTS[name].highest >= PITCHES)


@dataclass(frozen=True)
class Bank:
    """A spectrum of ``basis`` sums to one, less the chance that its key is out of range.

    ``weights`` mix the basis into each of ``names``, and ``kin`` is uniform over that one's family.
    """

    basis: Float[np.ndarray, "eigen key component bin"]
    names: tuple[str, ...]
    weights: Float[np.ndarray, "instrument eigen"]
    kin: Float[np.ndarray, "instrument eigen"]
    compasses: Bool[np.ndarray, "instrument key"]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], *, flat: bool = False) -> Self:
        """``flat`` takes the one subspace of all instruments, as PET does."""
        basis, weights = (
            arrays["flat_" * flat + name].astype(np.float32) for name in ("basis", "weights")
        )
        kin = np.array(
            [flat | (arrays["families"] == FAMILIES.index(i.family)) for i in INSTRUMENTS.values()]
        )
        names, compasses = tuple(INSTRUMENTS), np.array([compass(name) for name in INSTRUMENTS])
        own = (arrays["compass"][0] <= PITCHES) & (arrays["compass"][1] >= PITCHES)
        if own.any():
            templates = np.broadcast_to(
                (own[:, None] * arrays["templates"])[:, None], basis.shape[1:]
            )
            basis = np.vstack([basis, [templates]])
            names = (*names, LEARNED)
            compasses = np.vstack([compasses, own])
            weights, kin = (np.pad(each, (0, 1)) for each in (weights, kin))
            weights[-1, -1] = kin[-1, -1] = 1
        return cls(basis, names, normalised(weights), normalised(kin), compasses)

    def allowed(self, part: str) -> list[int]:
        """The instruments that a part may be: one, a family's, or for the empty name any."""
        if part == LEARNED and part not in self.names:
            raise JaxtransError(
                f"the instrument {LEARNED!r} needs a profile from learn --model eigen"
            )
        wanted = (members(part) or [part]) if part else self.names
        return [self.names.index(name) for name in wanted]

    def first_weights(self, parts: Sequence[str]) -> Float[np.ndarray, "part eigen"]:
        mixed = (1 - _KINSHIP) * self.weights + _KINSHIP * self.kin
        rows = [(mixed if part in self.names else self.kin)[self.allowed(part)] for part in parts]
        return np.array([row.mean(axis=0) for row in rows])

    def playable(self, parts: Sequence[str]) -> Bool[np.ndarray, "part key"]:
        return np.array([self.compasses[self.allowed(part)].any(axis=0) for part in parts])

    def spectra(
        self, weights: Float[np.ndarray, "part eigen"]
    ) -> Float[np.ndarray, "part key bin"]:
        """One whole spectrum for each key, whatever the range."""
        return normalised(
            np.tensordot(weights.astype(np.float32), self.basis.mean(axis=2), 1) + 1e-9
        )

    def likeliest(self, counts: Float[np.ndarray, "part key bin"]) -> list[str]:
        """The instrument that best explains each part's spectra and register."""
        templates = np.tensordot(self.weights, self.basis.mean(axis=2), 1)
        fits = np.tensordot(counts, np.log(templates + _FLOOR), ((1, 2), (1, 2)))
        sizes = self.compasses.sum(axis=1, keepdims=True)
        away = (PITCHES - self.compasses @ PITCHES[:, None] / sizes) / (sizes / 4)
        fits -= _REGISTER * counts.sum(axis=2) @ (away**2 / 2 + np.log(sizes)).T
        return [self.names[index] for index in fits.argmax(axis=1)]
