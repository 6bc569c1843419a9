"""An instrument from recorded notes: EM, alternating with segmentation (Section V)."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.runtime.progress import track
from jaxtrans.infer import fit
from jaxtrans.models.family import TrainingExample
from jaxtrans.models.oscillator.data import RATE_HZ, Data
from jaxtrans.models.oscillator.kalman.em import em
from jaxtrans.models.oscillator.kalman.switching import best_path
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.transitions import MUTE
from jaxtrans.priors.generators import HarmonicTimbre

_MOST_NOTES = 3
_LOWEST, _HIGHEST = 28, 96  # a bass guitar's lowest string to a flute's top C
_LENGTHS = (2048, 8192)  # samples; each compiles once
_LEAD_S = 0.03
_BLOCK = 4  # samples: a slow attack is then a burst of onsets, and does not pass for a large drive
_ROUNDS = (7, 7, 7)  # steps of EM; the note is segmented again after each round
_PRIOR_SPREAD = 3.0  # wide: the note should decide
_FIRST_NOISE = 1e-3
_SWITCHES_PER_S = 1e-3
_ANY_KEY = 60  # the tuning moves it to the note's pitch, so that one kernel serves all
_GENERIC_SHARE = 0.03  # a harmonic that these notes lack may sound at other pitches


def learn(examples: Iterable[TrainingExample], generic: HarmonicTimbre) -> HarmonicTimbre:
    """The geometric mean over a few lone notes, spread over the pitches given."""
    excerpts = dict(each for example in examples for each in _excerpts(example))
    if not excerpts:
        raise JaxtransError(
            "the oscillator model learns from a note that sounds alone for a quarter of a second, "
            f"with a pitch from {_LOWEST} to {_HIGHEST}; there is none"
        )
    groups = np.array_split(sorted(excerpts), min(_MOST_NOTES, len(excerpts)))
    pitches = [group[len(group) // 2] for group in groups]
    each = [learn_note(excerpts[pitch], pitch, generic) for pitch in track(pitches, "Learning")]
    mean = HarmonicTimbre(
        *(np.exp(np.log(arrays).mean(axis=0)) for arrays in zip(*each, strict=True))
    )
    return mean._replace(
        onset_variance=mean.onset_variance + _GENERIC_SHARE * generic.onset_variance
    )


def learn_note(
    audio: Float[np.ndarray, " sample"], pitch: float, generic: HarmonicTimbre
) -> HarmonicTimbre:
    """Scaled to unit power. Harmonics too high to hear keep their generic values."""
    first = generic._replace(drive_per_s=5 * generic.onset_variance, noise=np.array(_FIRST_NOISE))
    model = Model.paper(
        **first._asdict(),
        prior_spread=_PRIOR_SPREAD,
        block=_BLOCK,
        lowest_pitch=_ANY_KEY,
        highest_pitch=_ANY_KEY,
        onsets_per_s=_SWITCHES_PER_S,
        offsets_per_s=_SWITCHES_PER_S,
        keep=2,
    )
    data = Data(audio / audio.std(), RATE_HZ, 100 * (float(_in_tune(audio, pitch)) - _ANY_KEY))
    sounding = np.arange(0, len(audio), _BLOCK) + _BLOCK > _LEAD_S * RATE_HZ
    latents = None
    for num_steps in _ROUNDS:
        algorithm = em(model, data.replace(sounding=sounding))
        found = fit(
            algorithm,
            jax.random.key(0),
            num_steps,
            init_latents=latents,
            progress=False,
            check=False,
        )
        latents = jax.device_get(found.latents)
        sounding = np.asarray(best_path(model.replace(**latents), data, keep=4).event != MUTE)
    audible = np.asarray(model.bank(RATE_HZ, data.tuning_cents).onset_variance[0] > 0)
    fitted = HarmonicTimbre(**jax.device_get(found.latents))
    variance, drive, decay, release = (
        np.where(audible, new, old) for new, old in zip(fitted[:4], generic, strict=False)
    )
    release = np.maximum(release, 2 * decay)
    learned = HarmonicTimbre(variance, drive, decay, release, fitted.noise)
    power = float(learned.typical_variance().sum())
    return HarmonicTimbre(variance / power, drive / power, decay, release, learned.noise / power)


def _excerpts(example: TrainingExample) -> Iterator[tuple[int, Float[np.ndarray, " sample"]]]:
    """Each pitch's first lone note, from just before its onset."""
    onsets_s, offsets_s = np.array([(n.onset_s, n.offset_s) for n in example.notes]).T
    firsts: dict[int, tuple[Note, int]] = {}
    for index, note in enumerate(example.notes):
        others = (offsets_s > note.onset_s + _LEAD_S) & (np.arange(len(onsets_s)) != index)
        alone_s = onsets_s[others].min(initial=example.recording.duration_s) - note.onset_s
        fitting = [n for n in _LENGTHS if n / RATE_HZ <= alone_s + _LEAD_S]
        if fitting and _LOWEST <= note.pitch <= _HIGHEST:
            firsts.setdefault(note.pitch, (note, fitting[-1]))
    for pitch, (note, length) in firsts.items():
        audio = example.recording.read(round((note.onset_s - _LEAD_S) * RATE_HZ), length, RATE_HZ)
        if audio.std() > 1e-3:
            yield pitch, audio


def _in_tune(audio: Float[np.ndarray, " sample"], pitch: float) -> float:
    """The pitch within a quarter tone whose first harmonics hold the most sound."""
    tried, size = pitch + np.linspace(-0.5, 0.5, 101), 2**16
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), size))
    bins = pitch_to_hz(tried)[:, None] * np.arange(1, 7) * size / RATE_HZ
    return tried[np.interp(bins, np.arange(len(spectrum)), spectrum, right=0).sum(axis=1).argmax()]
