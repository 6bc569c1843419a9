"""Sound from the posterior: each note's waveform, by a Kalman smoother over its oscillators."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.oscillator.data import Data, Waveform
from jaxtrans.models.oscillator.kalman.smoother import Playing, forecast, hindsight
from jaxtrans.models.oscillator.notes import fitted_model, line_path, read_notes
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.transitions import MUTE, ONSET
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import heard, struck
from jaxtrans.priors.scoring import Scoring

_CHUNK = 2048  # samples whose forecasts are held at once
_RINGING_NEPERS = 7.0  # a released note is followed until it has fallen by 60 dB,
_LONGEST_RINGING_S = 0.5  # or for this long
_MOST_VOICES = 32  # the cost grows with their square

_Roll = Mapping[str, Any] | Iterable[Note]


class NoteSound(NamedTuple):
    """One note's waveform, from sample ``start`` of the data until it has died away.

    Example:
        >>> data = oscillator.Data(np.cos(0.2055 * np.arange(800)))
        >>> smoothed = oscillator.smooth(oscillator.Model(), data, [jaxtrans.Note(0, 0.1, 60)])
        >>> note, start, mean, variance = smoothed.notes[0]
    """

    note: Note
    start: int
    mean: Float[np.ndarray, " sample"]
    variance: Float[np.ndarray, " sample"]


class Smoothed(NamedTuple):
    """The result of ``smooth``, at the data's rate and level.

    Attributes:
        mean, variance: Of the whole sound without its white noise, unobserved samples included.
        noise: The variance of that noise. An unobserved sample has ``variance + noise``.
        notes: The sound of each note.

    Example:
        >>> data = oscillator.Data(np.cos(0.2055 * np.arange(800)))
        >>> smoothed = oscillator.smooth(oscillator.Model(), data, [jaxtrans.Note(0, 0.1, 60)])
        >>> std = np.sqrt(smoothed.variance + smoothed.noise)
    """

    mean: Float[np.ndarray, " sample"]
    variance: Float[np.ndarray, " sample"]
    noise: Float[np.ndarray, " sample"]
    notes: tuple[NoteSound, ...]


class _Voicing(NamedTuple):
    """A roll as the smoother takes it. Each place is a note, its voice, and its span of samples."""

    bank: Bank
    playing: Playing
    places: list[tuple[Note, int, int, int]]
    rumbles: bool
    scoring: Scoring
    block: int


@one_blas_thread()
def smooth(model: OscillatorParameters, data: Data, latents: _Roll) -> Smoothed:
    """The posterior of the sound and of each note's waveform, given the roll and all the audio.

    It loops over pure kernels on the host. The time grows with the square of the notes at once.

    Args:
        model, data: Where the model scores each block at its own scale, so are the variances.
        latents: Any that ``model.notes`` reads, or else notes, which are played as in
            ``model.piano_roll``, at their ``cents``.

    Example:
        >>> data = oscillator.Data(np.cos(0.2055 * np.arange(800)), observed=np.arange(800) != 400)
        >>> smoothed = oscillator.smooth(oscillator.Model(), data, [jaxtrans.Note(0, 0.1, 60)])
        >>> bool(abs(smoothed.mean[400] - np.cos(0.2055 * 400)) < 0.05)
        True
    """
    voicing, observed = _voicing(model, data, latents), _observed(data)
    mean, variance, errors = _posterior(voicing, np.asarray(data.audio), observed)
    level = _level(voicing, errors, observed)
    variance = variance * level
    notes = tuple(
        NoteSound(note, start, mean[voice, start:stop], variance[voice, start:stop])
        for note, voice, start, stop in voicing.places
    )
    return Smoothed(mean[-1], variance[-1], float(voicing.bank.noise) * level, notes)


@one_blas_thread()
def predictive_draw(
    model: OscillatorParameters, data: Data, latents: _Roll, key: PRNGKeyArray
) -> Float[np.ndarray, " sample"]:
    """The smoother's errors on a draw from the prior are a draw of its errors on the data."""
    voicing, observed = _voicing(model, data, latents), _observed(data)
    state_key, noise_key = jax.random.split(key)
    sound = np.asarray(_prior_sound(state_key, voicing.bank, voicing.playing))
    noises = np.asarray(
        jnp.sqrt(voicing.bank.noise) * jax.random.normal(noise_key, (2, len(sound)))
    )
    mean, _, errors = _posterior(voicing, np.asarray(data.audio), observed)
    missed = sound - _posterior(voicing, sound + noises[0], observed)[0][-1]
    return mean[-1] + np.sqrt(_level(voicing, errors, observed)) * (missed + noises[1])


@jax.jit
def _prior_sound(key: PRNGKeyArray, bank: Bank, playing: Playing) -> Float[jax.Array, " sample"]:
    def step(state: jax.Array, now: tuple[Playing, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state = now[0].generators(bank).move(state, jax.random.normal(now[1], state.shape))
        return state, heard(state)

    length, voices = playing.pitch.shape
    first = jnp.zeros(2 * voices * bank.angle.shape[1])
    return jax.lax.scan(step, first, (playing, jax.random.split(key, length)))[1]


def _observed(data: Data) -> Bool[np.ndarray, " sample"]:
    return np.ones(len(data.audio), bool) if data.observed is None else np.asarray(data.observed)


def _posterior(
    voicing: _Voicing, audio: Float[np.ndarray, " sample"], observed: Bool[np.ndarray, " sample"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means and variances of each voice and then of the whole, and the filter's errors.

    Only the belief before each chunk is stored, and its forecasts are made again on the way back.
    """
    bank, (length, voices) = voicing.bank, voicing.playing.pitch.shape
    pitched = np.arange(bank.angle.shape[1]) >= voicing.rumbles
    rows = np.vstack([np.kron(np.eye(voices), pitched), np.ones(voices * len(pitched))])
    sums = jnp.asarray(np.hstack([rows, 0 * rows]))

    def chunk(start: int) -> tuple:
        def cut(each: np.ndarray) -> np.ndarray:
            piece = each[start : start + _CHUNK]
            return np.concatenate(
                [piece, np.zeros_like(piece, shape=(_CHUNK - len(piece), *piece.shape[1:]))]
            )

        return bank, sums, *jax.tree.map(cut, (voicing.playing, audio, observed))

    starts = range(0, length, _CHUNK)
    beliefs = [later := struck(jnp.zeros(rows.shape[1]))]
    for start in starts[:-1]:
        beliefs.append(forecast(*chunk(start), beliefs[-1])[0])
    pieces = []
    for start in reversed(starts):
        _, forecasts = forecast(*chunk(start), beliefs.pop())
        later, moments = hindsight(*chunk(start), forecasts, later)
        pieces.append(jax.device_get((moments, forecasts.errors)))
    joined, errors = (np.concatenate(each)[:length] for each in zip(*pieces[::-1], strict=True))
    return joined[:, 0].T, joined[:, 1].T, errors


def _level(
    voicing: _Voicing, errors: Float[np.ndarray, " sample"], observed: Bool[np.ndarray, " sample"]
) -> Float[np.ndarray, " sample"]:
    """The scale at which each block is scored, joined up across the blocks and the gaps."""
    time = np.arange(len(errors))
    if voicing.scoring.floor is None or not observed.any():
        return np.ones(len(time), errors.dtype)
    count, misfit, place = (
        np.bincount(time // voicing.block, observed * each) for each in (1, errors**2, time)
    )
    enough = count >= count.max() / 2
    levels = np.log(voicing.scoring.floor + misfit[enough] / count[enough])
    return np.exp(np.interp(time, place[enough] / count[enough], levels)).astype(errors.dtype)


def _voicing(model: OscillatorParameters, data: Data, latents: _Roll) -> _Voicing:
    if not isinstance(latents, Mapping):
        return _chordal(model, data, list(latents))
    model = fitted_model(model, latents)
    if "sounding" in latents:
        return _chordal(model, data, list(read_notes(model, latents, data)))
    path, time = line_path(model, latents, data), np.arange(len(data.audio))
    notes = list(read_notes(model, {**latents, **path}, data))
    block = np.minimum(time // model.block, len(path["event"]) - 1)
    event, pitch = (np.asarray(path[name])[block, None] for name in ("event", "pitch"))
    playing = Playing(
        pitch, event != MUTE, (event == ONSET) & (time == block * model.block)[:, None]
    )
    starts = [round(note.onset_s * data.rate_hz) for note in notes]
    places = [
        (note, 0, start, min(following, _silent_from(model, data, note)))
        for note, start, following in zip(notes, starts, [*starts, len(time)][1:], strict=True)
    ]
    bank = model.bank(data.rate_hz, data.tuning_cents)
    rumbles = bool(model.tolerance and model.tolerance.rumble is not None)
    return _Voicing(bank, playing, places, rumbles, model.scoring, model.block)


def _chordal(model: OscillatorParameters, data: Data, notes: list[Note]) -> _Voicing:
    """Each note takes the first voice that has fallen silent. Idle voices have no drive."""
    if not all(isinstance(note, Note) for note in notes):
        raise JaxtransError("latents must be a dictionary of sites, or notes")
    length, rate_hz, settings = len(data.audio), data.rate_hz, model.roll_settings
    notes = sorted(
        note for note in notes if note.offset_s > 0 and round(note.onset_s * rate_hz) < length
    )
    places, free_from = [], [0]
    for note in notes:
        start, stop = max(0, round(note.onset_s * rate_hz)), _silent_from(model, data, note)
        voice = next((v for v, free in enumerate(free_from) if free <= start), len(free_from))
        free_from[voice : voice + 1] = [stop]
        places.append((note, voice, start, stop))
    if len(free_from) > _MOST_VOICES:
        raise JaxtransError(f"{len(free_from)} notes sound at once; the most is {_MOST_VOICES}")
    playing = Playing(
        *(np.zeros((length, len(free_from)), kind) for kind in (np.int32, bool, bool))
    )
    extent = Waveform.from_data(data).length
    for row, (note, voice, start, _) in enumerate(places):
        end = round(note.offset_s * rate_hz)
        playing.pitch[start:, voice], playing.onset[start, voice] = row, True
        playing.sounding[start : length if end == extent else end, voice] = True  # on into padding
    pitches = [note.pitch + note.cents / 100 for note in notes]
    rows = np.pad(pitches, (0, 2 ** len(pitches).bit_length() - len(pitches)), constant_values=60)
    bank = model.polyphonic_bank(rows, rate_hz, 0.0)  # in few sizes, so that few are compiled
    bank = bank._replace(mute_drive=0 * bank.drive)
    rumbles = bool(settings.tolerance and settings.tolerance.rumble is not None)
    return _Voicing(bank, playing, places, rumbles, settings.scoring, settings.window)


def _silent_from(model: OscillatorParameters, data: Data, note: Note) -> int:
    ringing_s = min(_RINGING_NEPERS / float(np.min(model.release_per_s)), _LONGEST_RINGING_S)
    return min(len(data.audio), round((note.offset_s + ringing_s) * data.rate_hz))
