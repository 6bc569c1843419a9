from dataclasses import replace

import numpy as np
import pytest
import soxr
from sounds import RATE, play

from jaxtrans import Note, Transcription
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.training.examples import from_clip
from jaxtrans.training.labelling import label_piano
from jaxtrans.training.simulation.clips import Clip
from jaxtrans.training.simulation.replay import replay
from jaxtrans.training.simulation.takes import Doubt, Take


def test_a_score_at_another_tempo_takes_the_times_that_were_played():
    played = [Note(0.4 + 0.25 * k, 0.6 + 0.25 * k, 50 + (7 * k) % 23) for k in range(30)]
    score = [replace(n, onset_s=1.2 * n.onset_s, offset_s=1.2 * n.offset_s) for n in played]
    take = label_piano(soxr.resample(play(played), RATE, RATE_HZ), Transcription(score))
    onsets_s = {(note.pitch, round((note.onset_s - 0.4) / 0.25)): note.onset_s for note in played}
    assert len(take.notes) >= 28
    for note in take.notes:
        true_s = onsets_s[note.pitch, round((note.onset_s - 0.4) / 0.25)]
        assert note.onset_s == pytest.approx(true_s, abs=0.025)


def test_a_replay_moves_labels_with_the_sound_and_doubts_teach_nothing():
    time_s = np.arange(5 * RATE_HZ) / RATE_HZ
    sound = np.float32(np.sin(2 * np.pi * 440 * time_s) * (time_s > 2))
    whole = Take(sound, [Label(2, 5, 69, np.nan)], False, "piano", None, doubts=[Doubt(0, 1, None)])
    rng = np.random.default_rng(0)
    take = replay(rng, whole)
    (note,) = take.notes
    peak_hz = np.abs(np.fft.rfft(take.sound)).argmax() * RATE_HZ / len(take.sound)
    assert note.pitch == round(69 + 12 * np.log2(peak_hz / 440)) != 69
    assert np.argmax(abs(take.sound) > 0.3) / RATE_HZ == pytest.approx(note.onset_s, abs=0.002)
    targets = from_clip(rng, Clip("real_piano", take.sound, [take])).targets
    onsets = Planes(*targets.planes).onset
    assert np.isnan(onsets[:30]).all()
    assert np.nansum(onsets) == pytest.approx(1, abs=0.01)
    assert np.isnan(targets.pedal).all()
