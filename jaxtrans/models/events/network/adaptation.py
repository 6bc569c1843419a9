"""Adapting the network to a few labelled recordings, by a short run of gradient descent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
import optax

from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events.network.architecture import Network, Planes
from jaxtrans.models.events.network.features import (
    FRAMES_PER_STEP,
    HOP,
    HOP_S,
    PADDING,
    Spectra,
    analyse,
)
from jaxtrans.models.events.network.proposal import sigmoid
from jaxtrans.models.events.network.supervision import (
    Example,
    Label,
    blank_targets,
    crop,
    loss,
    mark,
)
from jaxtrans.models.events.sound import STEP, STEP_S
from jaxtrans.models.family import TrainingExample

_EXCERPT_STEPS, _CROP_STEPS = 200, 88
_MOST_EXCERPTS = 150  # from one recording, which is twenty minutes
_FEWEST_NOTES = 10  # a recording of single notes would teach the network that chords do not occur
_BATCH = 2
_UPDATES_PER_EXCERPT, _FEWEST_UPDATES, _MOST_UPDATES = 8, 100, 200
_LEARNING_RATE = 1e-4  # with more, a few minutes of labels undo what the simulator taught
_NARROW_KEYS = 56


def excerpts(network: Network, example: TrainingExample) -> Iterator[Example]:
    """What the labels leave unsaid, such as the timbre, is to stay as the network has it."""
    recording, notes, _ = example
    if len(notes) < _FEWEST_NOTES:
        return
    size, in_cents = _EXCERPT_STEPS * STEP, any(note.cents for note in notes)
    count = min(_MOST_EXCERPTS, -(-recording.num_samples // size))
    for start in np.linspace(0, max(0, recording.num_samples - size), count).astype(int):
        spectra = analyse(
            recording.read(start - PADDING, size + 2 * PADDING), recording.tuning_cents
        )
        targets, start_s = blank_targets(size // HOP), start / STEP * STEP_S
        said, planes = jax.device_get(_listen(network, spectra)), Planes(*targets.planes)
        placed = [_on_heard_key(note, said.planes, start_s) for note in notes]
        for note in placed:
            label = Label(note.onset_s - start_s, note.offset_s - start_s, note.pitch, np.nan)
            mark(targets, label, np.nan)
        sounding, starting = planes.sounding > 0, planes.onset > 0
        for name, where in (("held", sounding), ("pressed", sounding)):
            getattr(planes, name)[where] = sigmoid(getattr(said.planes, name)[where])
        planes.force[starting], planes.bend[:] = said.planes.force[starting], np.nan
        sure = sounding & (said.planes.sounding > 0)
        planes.bend[sure] = said.planes.bend[sure]
        if in_cents:
            _teach_cents(planes, placed, start_s, recording.tuning_cents)
        heard = sounding[::FRAMES_PER_STEP]
        targets.timbre[heard] = said.timbre.argmax(axis=0)[heard]
        targets.pedal[:] = sigmoid(said.pedal)
        yield Example(Spectra(*map(np.asarray, spectra)), targets, np.array(0))


def _frames(note: Note, start_s: float) -> slice:
    return slice(*(max(0, round((s - start_s) / HOP_S)) for s in (note.onset_s, note.offset_s)))


def _on_heard_key(note: Note, said: Planes, start_s: float) -> Note:
    """A label between two keys goes to the one that the network hears, and keeps its exact pitch.

    Labels that round one way here and the other way there would teach it to doubt both keys.
    """
    side, key = int(np.sign(note.cents)), note.pitch - LOWEST_KEY
    if not 0 <= key + side < NUM_KEYS:
        return note
    own, other = sigmoid(np.asarray(said.sounding)[_frames(note, start_s), [key, key + side]]).sum(
        axis=0
    )
    if other <= own:
        return note
    return replace(note, pitch=note.pitch + side, cents=note.cents - 100 * side)


def _teach_cents(
    planes: Planes, notes: Sequence[Note], start_s: float, tuning_cents: float
) -> None:
    """Move each note's contour so that it centres on the pitch of its label."""
    for note in notes:
        contour = planes.bend[_frames(note, start_s), note.pitch - LOWEST_KEY]
        known = contour[~np.isnan(contour)]
        wobble = np.nan_to_num(contour - np.median(known)) if len(known) else 0
        contour[:] = wobble + (note.cents - tuning_cents) / 100


def adapt(network: Network, examples: Sequence[Example]) -> Network:
    if not examples:
        return network
    updates = min(_MOST_UPDATES, max(_FEWEST_UPDATES, _UPDATES_PER_EXCERPT * len(examples)))
    rng, moments = np.random.default_rng(0), optax.scale_by_adam().init(network)
    keys = _NARROW_KEYS if all(map(_is_narrow, examples)) else NUM_KEYS
    for index in track(range(updates), "Adapting"):
        picks = rng.integers(len(examples), size=_BATCH)
        gradients = [
            _gradient(network, crop(rng, examples[i], _CROP_STEPS, keys))[0] for i in picks
        ]
        rate = _LEARNING_RATE * min((index + 1) / 10, 1 - index / updates)
        network, moments = _update(network, moments, gradients, rate)
    return jax.device_get(network)


def blend(start: Network, end: Network, share: float) -> Network:
    """The weights at this ``share`` of the way from one network to another."""
    return jax.tree.map(lambda a, b: np.asarray(a + share * (b - a)), start, end)


def _is_narrow(example: Example) -> bool:
    used = np.flatnonzero((Planes(*example.targets.planes).sounding > 0).any(axis=0))
    return not len(used) or bool(np.ptp(used) < _NARROW_KEYS / 2)


_listen = jax.jit(Network.__call__)
_gradient = jax.jit(jax.grad(loss, has_aux=True))


@jax.jit
def _update(
    network: Network, moments: optax.OptState, gradients: list[Network], rate: float
) -> tuple[Network, optax.OptState]:
    gradient = jax.tree.map(lambda *each: sum(each), *gradients)
    direction, moments = optax.scale_by_adam().update(gradient, moments)
    return jax.tree.map(lambda weights, step: weights - rate * step, network, direction), moments
