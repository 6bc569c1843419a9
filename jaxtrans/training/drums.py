"""Train the network that proposes drum strokes.

python -m jaxtrans.training.drums BANK_DIR MATERIAL_DIR -o jaxtrans/data

A band costs far more to simulate than to mix, so each is heard with several kits, and each kit in
several mixes. Pieces are muted at random, so that a bass note alone is no sign of a kick.
The file holds several networks, whose chances are averaged; ``--add`` trains one more.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from numpy.random import Generator
from scipy.signal import fftconvolve

from jaxtrans.audio.level import block_levels, loud_level
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.drums import NUM_PIECES, PIECE_OF, PIECES
from jaxtrans.core.results.profile import Profile
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.parts.drum_network import (
    HOP_S,
    PADDING,
    drum_features,
    hear_drums,
    initial_drum_weights,
)
from jaxtrans.models.parts.drums import drum_weights
from jaxtrans.training.simulation.band import play_band
from jaxtrans.training.simulation.charts import draw_chart
from jaxtrans.training.simulation.clips import Simulator
from jaxtrans.training.simulation.desk import compress, mix_down
from jaxtrans.training.simulation.drummer import play_kit
from jaxtrans.training.simulation.scores import Cue
from jaxtrans.training.simulation.studio import colour, read_all, stretch_of
from jaxtrans.training.simulation.takes import (
    CLIP_SAMPLES,
    Sound,
    Stroke,
    Take,
    add,
    any_of,
    burst,
    log_uniform,
)
from jaxtrans.training.simulation.voice import sing

_KITS, _MIXES = 3, 3  # for each band, and for each kit
_WITHOUT_DRUMS = (*["guitar"] * 7, "piano", "distortion", "lines", "bass", "synth")
_REAL = ("goldberg", "recordings/choir", "recordings/voice", "recordings/violin")
_FRAMES, _CROP, _BATCH = 336, 168, 16
_LEARNING_RATE = 0.01


class DrumExample(NamedTuple):
    """``labels`` holds each piece's share of a stroke, and that times its variant and force."""

    features: Float[np.ndarray, "frame feature"]
    labels: Float[np.ndarray, "frame 3 piece"]


def example(rng: Generator, sound: Sound, strokes: Sequence[Stroke]) -> DrumExample:
    """Played at another speed, which makes other drums and other instruments of the same ones."""
    speed = 2 ** rng.uniform(-0.1, 0.22)
    count = round(_FRAMES * HOP_S * RATE_HZ) + 2 * PADDING
    sound = np.interp(speed * np.arange(count), np.arange(len(sound)), sound).astype(np.float32)
    sound *= np.float32(10 ** rng.uniform(-0.5, 0.1) / (loud_level(block_levels(sound)) + 1e-9))
    labels = np.zeros((_FRAMES, 3, NUM_PIECES))
    for time_s, key, force in sorted(strokes, key=lambda stroke: stroke.force):
        frame, late = divmod((time_s / speed - PADDING / RATE_HZ) / HOP_S, 1)
        if key in PIECE_OF and 0 <= frame < _FRAMES - 1:
            variant = any(key in each.variant for each in PIECES.values())
            shares = np.outer([1 - late, late], [1, variant, force])
            labels[int(frame) : int(frame) + 2, :, PIECE_OF[key]] = shares
    return DrumExample(drum_features(sound).astype(np.float16), labels.astype(np.float16))


def examples(
    rng: Generator, simulator: Simulator, real: Sequence[Sound], speech: Sequence[Sound]
) -> Iterator[DrumExample]:
    """One band with and without drums, and some other sounds that have none."""
    chart = draw_chart(rng, simulator.music)
    takes = play_band(
        rng, simulator.bank, chart._replace(drums=[]), lambda _, tune: sing(rng, tune, None)
    )
    takes = [
        t._replace(sound=_scraped(rng, t.sound, t)) if t.part == "guitar" else t for t in takes
    ]
    band = _unit(mix_down(rng, simulator.studio, takes))
    other = simulator.clip(rng, any_of(rng, _WITHOUT_DRUMS))
    if other.ensemble == "guitar":
        yield example(rng, _scraped(rng, other.sound, other.takes[0]), other.strokes)
        other = other._replace(sound=_scraped(rng, other.sound, other.takes[0]))
    recorded = [_unit(colour(rng, stretch_of(rng, any_of(rng, real)))) for _ in real[:2]]

    def backing() -> Sound:
        """A talker stands in for a singer's consonants, which are much like hi-hats."""
        layers = [band, _unit(other.sound) * (not other.strokes), *recorded[:1]]
        if speech:
            layers.append(_unit(colour(rng, stretch_of(rng, any_of(rng, speech)))))
        chances = (0.9, 0.2, 0.2, 0.3)
        gains = [rng.lognormal(-0.3, 0.4) * (rng.random() < chance) for chance in chances]
        return np.array(gains[: len(layers)], np.float32) @ np.array(layers)

    yield example(rng, backing(), [])
    yield example(rng, other.sound, other.strokes)
    yield from (example(rng, sound, []) for sound in recorded[1:])
    for _ in range(_KITS):
        pieces = _play_pieces(rng, simulator, chart.drums)
        for _ in range(_MIXES):
            drums, strokes = _mix_kit(rng, simulator, pieces)
            mix = backing() + drums * np.float32(10 ** (rng.normal(-2, 4.5) / 20))
            mix = compress(rng, mix) if rng.random() < 0.3 else mix
            yield example(rng, mix, strokes)


def _scraped(rng: Generator, sound: Sound, guitar: Take) -> Sound:
    """With a plectrum's noise, and the slap of muted strings, which sampled guitars lack."""
    onsets_s = np.array([note.onset_s for note in guitar.notes])
    slaps_s = rng.permutation(onsets_s)[: rng.integers(8)] + rng.uniform(0.1, 0.3)
    noise, decay_s = np.zeros(CLIP_SAMPLES, np.float32), log_uniform(rng, 0.004, 0.04)
    for time_s in (*onsets_s, *slaps_s):
        add(noise, burst(rng, decay_s * rng.lognormal(0, 0.3)) * rng.lognormal(0, 0.5), time_s)
    return sound + _unit(colour(rng, noise)) * np.float32(sound.std() * log_uniform(rng, 0.03, 0.4))


def _play_pieces(rng: Generator, simulator: Simulator, events: Sequence[Cue]) -> list[Take]:
    """Kick, snare, hi-hat and the rest. Records have plainer beats than the grooves have."""
    if rng.random() < 0.6:
        events = [e._replace(force=0.45 + e.force / 2) for e in events if e.force > 0.4]
    swaps = any_of(rng, [{}, {}, {}, {51: 42, 59: 42, 44: 42}, {42: 51}, {42: 46}, {38: 37}])
    events = [e._replace(pitch=swaps.get(e.pitch, e.pitch)) for e in events]
    stems = [min(PIECE_OF.get(event.pitch, 3), 3) for event in events]
    return [
        play_kit(rng, simulator.bank, [e for e, s in zip(events, stems, strict=True) if s == stem])
        for stem in range(4)
    ]


def _mix_kit(
    rng: Generator, simulator: Simulator, pieces: Sequence[Take]
) -> tuple[Sound, list[Stroke]]:
    heard = [take for take in pieces if take.strokes and rng.random() < 0.88]
    sound = np.zeros(CLIP_SAMPLES, np.float32)
    for take in heard:
        sound += colour(rng, take.sound) * np.float32(rng.lognormal(0, 0.3))
    if rng.random() < 0.7:
        room = simulator.studio.room(rng, hall=rng.random() < 0.15)
        sound = fftconvolve(sound, room)[:CLIP_SAMPLES]
    sound = compress(rng, sound) if rng.random() < 0.5 else sound
    return _unit(sound), [stroke for take in heard for stroke in take.strokes]


def _unit(sound: Sound) -> Sound:
    return sound / (sound.std() + np.float32(1e-6))


def loss(weights: dict, features: Array, labels: Array) -> Array:
    """Features are frame by clip, and labels clip by frame."""
    found = hear_drums(weights, features)
    share, variant, force = jnp.moveaxis(labels.astype(jnp.float32), 2, 0)
    variant, force = (each / (share + 1e-4) for each in (variant, force))
    entropy = optax.sigmoid_binary_cross_entropy
    details = 0.3 * entropy(found.variant, variant) + 4 * (found.force - force) ** 2
    playing = entropy(found.playing, share.sum(axis=(1, 2))[:, None] > 1.5)
    return (entropy(found.onset, share) + share * details).sum(-1).mean() + 0.05 * playing.mean()


def train(
    rng: Generator, made: Sequence[DrumExample], num_steps: int, start: dict | None = None
) -> dict[str, np.ndarray]:
    """With Muon. Each clip's features get gains of their own, and lose a few at random."""
    weights = start or initial_drum_weights(
        jax.random.key(rng.integers(2**31)), made[0].features.shape[1]
    )
    rate = optax.linear_onecycle_schedule(num_steps, _LEARNING_RATE, 0.02, 0.98, 25, 10)
    optimiser = optax.contrib.muon(rate, beta=0.9, weight_decay=0.05)

    @jax.jit
    def step(weights: dict, state: optax.OptState, *batch: Array) -> tuple:
        features, gains, labels = batch
        value, gradient = jax.value_and_grad(loss)(weights, features * gains[None], labels)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, value

    state, recent = optimiser.init(weights), []
    for number in range(1, num_steps + 1):
        picks = rng.integers([len(made), _FRAMES - _CROP], size=(_BATCH, 2))
        crops = [[each[at : at + _CROP] for each in made[index]] for index, at in picks]
        features, labels = (np.stack(each) for each in zip(*crops, strict=True))
        shape = _BATCH, features.shape[-1]
        gains = (rng.lognormal(0, 0.2, shape) * (rng.random(shape) > 0.1) / 0.9).astype(np.float32)
        weights, state, value = step(weights, state, features.swapaxes(0, 1), gains, labels)
        recent.append(float(value))
        if number % 250 == 0:
            print(f"step {number}: loss {np.mean(recent[-250:]):.4f}", flush=True)
    return {name: np.asarray(each, np.float16) for name, each in weights.items()}


def simulate(bank: Path, material: Path, num_bands: int, seed: int) -> Iterator[DrumExample]:
    simulator = Simulator.load(bank, material)
    real = [sound for folder in _REAL for sound in read_all(material / folder)[:8]]
    speech = read_all(material / "recordings" / "speech")
    for index in track(range(num_bands), "Simulating"):
        yield from examples(np.random.default_rng([seed, index]), simulator, real, speech)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--bands", type=int, default=300)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--resume", action="store_true", help="start from the last that ships")
    parser.add_argument("--add", action="store_true", help="keep the networks that ship")
    arguments = parser.parse_args()
    simulated = list(simulate(arguments.bank, arguments.material, arguments.bands, arguments.seed))
    first = {name: each[-1] for name, each in drum_weights().items()} if arguments.resume else None
    trained = train(np.random.default_rng(arguments.seed), simulated, arguments.steps, first)
    stacked = {
        name: np.array([*(drum_weights()[name] if arguments.add else ()), each], np.float16)
        for name, each in trained.items()
    }
    Profile("drums", stacked).save(arguments.output / "drums.npz", overwrite=True)
