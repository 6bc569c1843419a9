"""An instrument from recorded notes: EM, alternating with segmentation (Section V)."""

from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import HIGHEST_MELODY, LOWEST_MELODY, pitch_to_hz
from jaxtrans.core.progress import track
from jaxtrans.models.family import Lesson
from jaxtrans.models.oscillator import em
from jaxtrans.models.oscillator.switching import best_path
from jaxtrans.models.oscillator.tracker import RATE_HZ
from jaxtrans.priors.generators import Instrument

_MOST_NOTES = 3
_LENGTHS = (2048, 8192)  # samples; each compiles once
_LEAD_S = 0.03
_GENERIC_SHARE = 0.03  # a harmonic that these notes lack may sound at other pitches


def learn(lessons: Iterable[Lesson], generic: Instrument) -> Instrument:
    """The geometric mean over a few lone notes, spread over the pitches given."""
    excerpts = dict(each for lesson in lessons for each in _excerpts(lesson))
    if not excerpts:
        raise JaxtransError(
            "the oscillator model learns from a note that sounds alone for a quarter of a second, "
            f"with a pitch from {LOWEST_MELODY} to {HIGHEST_MELODY}; there is none"
        )
    groups = np.array_split(sorted(excerpts), min(_MOST_NOTES, len(excerpts)))
    pitches = [group[len(group) // 2] for group in groups]
    each = [learn_note(excerpts[pitch], pitch, generic) for pitch in track(pitches, "Learning")]
    mean = Instrument(*(np.exp(np.log(arrays).mean(axis=0)) for arrays in zip(*each, strict=True)))
    return mean._replace(
        onset_variance=mean.onset_variance + _GENERIC_SHARE * generic.onset_variance
    )


def learn_note(
    audio: Float[np.ndarray, " sample"], pitch: float, generic: Instrument
) -> Instrument:
    """Scaled to unit power. Harmonics too high to hear keep their generic values."""
    first = generic._replace(drive_per_s=5 * generic.onset_variance, noise=np.array(1e-3))
    bank = first.bank(np.array([_in_tune(audio, pitch)]), RATE_HZ, 1e-3)
    audible = np.asarray(bank.onset_variance[0] > 0)
    samples = jnp.asarray(audio / audio.std())
    sounding = jnp.arange(len(audio)) >= _LEAD_S * RATE_HZ
    bank = em.fit(bank, samples, sounding, steps=8)
    for _ in range(2):
        bank = em.fit(bank, samples, best_path(bank, samples, keep=4).sounding, steps=6)
    found = (
        bank.onset_variance,
        bank.drive * RATE_HZ,
        -np.log(bank.sound_damping) * RATE_HZ,
        -np.log(bank.mute_damping) * RATE_HZ,
    )
    variance, drive, decay, release = (
        np.where(audible, np.maximum(new[0], 1e-9), old)
        for new, old in zip(found, generic, strict=False)
    )
    release = np.maximum(release, 2 * decay)
    learned = Instrument(variance, drive, decay, release, np.maximum(float(bank.noise), 1e-9))
    power = learned.typical_variance().sum()
    return Instrument(variance / power, drive / power, decay, release, learned.noise / power)


def _excerpts(lesson: Lesson) -> Iterator[tuple[int, Float[np.ndarray, " sample"]]]:
    """Each pitch's first lone note, from just before its onset."""
    onsets_s, offsets_s = np.array([(n.onset_s, n.offset_s) for n in lesson.notes]).T
    firsts: dict[int, tuple[Note, int]] = {}
    for index, note in enumerate(lesson.notes):
        others = (offsets_s > note.onset_s + _LEAD_S) & (np.arange(len(onsets_s)) != index)
        alone_s = onsets_s[others].min(initial=lesson.recording.duration_s) - note.onset_s
        fitting = [n for n in _LENGTHS if n / RATE_HZ <= alone_s + _LEAD_S]
        if fitting and LOWEST_MELODY <= note.pitch <= HIGHEST_MELODY:
            firsts.setdefault(note.pitch, (note, fitting[-1]))
    for pitch, (note, length) in firsts.items():
        audio = lesson.recording.read(round((note.onset_s - _LEAD_S) * RATE_HZ), length, RATE_HZ)
        if audio.std() > 1e-3:
            yield pitch, audio


def _in_tune(audio: Float[np.ndarray, " sample"], pitch: float) -> float:
    """The pitch within a quarter tone whose first harmonics hold the most sound."""
    tried, size = pitch + np.linspace(-0.5, 0.5, 101), 2**16
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), size))
    bins = pitch_to_hz(tried)[:, None] * np.arange(1, 7) * size / RATE_HZ
    return tried[np.interp(bins, np.arange(len(spectrum)), spectrum, right=0).sum(axis=1).argmax()]
