import tracemalloc

import numpy as np
import pytest
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, Note


def told(audio, size, model, rate=RATE):
    stream = jaxtrans.Stream(rate, model=model)
    return [e for s in range(0, len(audio), size) for e in stream.feed(audio[s : s + size])], stream


@pytest.mark.parametrize(
    ("model", "notes", "delay_s"), [("events", TUNE, 0.5), ("oscillator", TUNE[:3], 0.05)]
)
def test_events_come_soon_and_are_the_same_for_any_block_size(model, notes, delay_s):
    audio = 0.01 * play(notes, rate=22_050, cents=-20)
    (events, stream), (whole, _) = (told(audio, size, model, 22_050) for size in (101, len(audio)))
    assert events == whole
    starts = [each for each in events if each.event == "note_on"]
    assert_same_notes([Note(each.time_s, each.time_s, each.pitch) for each in starts], notes)
    assert max(each.heard_s - each.time_s for each in starts) <= delay_s
    stops = [each for each in events + stream.finish() if each.event == "note_off"]
    np.testing.assert_allclose(
        [each.time_s for each in stops], [n.offset_s for n in notes], atol=0.1
    )
    with pytest.raises(JaxtransError, match="finished"):
        stream.feed(audio)


def test_a_long_stream_holds_no_more_than_a_short_one():
    _, stream = told(play(TUNE), RATE, "oscillator")
    tracemalloc.start()
    used = []
    for _ in range(3):
        stream.feed(play(TUNE[:1]))
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[2] - used[1] < 4 * RATE / 2  # half a second of samples
