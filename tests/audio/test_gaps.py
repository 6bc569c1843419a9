import numpy as np
import pytest

from jaxtrans import JaxtransError
from jaxtrans.audio.recording import Recording


def tone(rate, seconds=1.5):
    return np.sin(2 * np.pi * 445 * np.arange(round(seconds * rate)) / rate) + 0.2


def contents(*arguments, **named):
    with Recording(*arguments, **named) as recording:
        count = recording.num_samples
        return recording.read(0, count), recording.observed(0, count), recording.tuning_cents


@pytest.mark.parametrize("rate", [16_000, 44_100])
@pytest.mark.parametrize("junk", [np.nan, 1e4])
def test_what_lies_in_a_gap_has_no_effect(rate, junk):
    audio = tone(rate)
    observed = np.abs(np.arange(len(audio)) / rate - 0.75) > 0.25
    clean = contents(audio, rate, observed=observed)
    spoilt = np.where(observed, audio, junk)
    stereo = np.ma.masked_array([spoilt, spoilt], [~observed] * 2)
    for found in (contents(spoilt, rate, observed=observed), contents(stereo, rate)):
        for now, before in zip(found, clean, strict=True):
            np.testing.assert_allclose(now, before, atol=1e-6)
    samples, seen, _ = clean
    assert not seen[8001:15999].any() and seen[:7970].all() and seen[16030:].all()
    assert not samples[~seen].any() and samples[seen].std() == pytest.approx(1, abs=0.01)


def test_masked_padding_leaves_a_clip_as_it_was():
    audio = tone(16_000, 1.23)
    padded = np.pad(audio, (0, 9000))
    samples, seen, cents = contents(padded, 16_000, observed=np.arange(len(padded)) < len(audio))
    alone, _, own_cents = contents(audio, 16_000)
    np.testing.assert_allclose(samples[seen], alone, atol=1e-5)
    assert cents == own_cents


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (np.ones(100, bool), "100 values, but the audio has 24000"),
        (np.ones(30_000, bool), "30000 values"),
        (np.ones(24_000), "one boolean for each sample"),
        (np.zeros(24_000, bool), "no sample is observed"),
    ],
)
def test_a_bad_mask_is_refused(observed, message):
    with pytest.raises(JaxtransError, match=message):
        Recording(tone(16_000), 16_000, observed=observed)
