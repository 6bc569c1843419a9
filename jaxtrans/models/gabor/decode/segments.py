"""Cutting audio at its onsets, into segments that each hold one chord."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser, observed_frames
from jaxtrans.audio.recording import Recording
from jaxtrans.models.gabor.data import Data, samples_of
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.settings import Segmentation

Draws = Mapping[str, np.ndarray]  # the sites and ``log_density``, each chain by draw

_FLUX_HOP = 160  # 10 ms at the recording's rate


class Segment(NamedTuple):
    """``start`` counts samples, and ``loud_level`` is that of the whole piece."""

    start: int
    data: Data
    loud_level: float

    @property
    def stop(self) -> int:
        return self.start + len(self.data.audio)


class SegmentedAudio(NamedTuple):
    """Audio that is read a segment at a time, from a ``Data`` or from a recording of any length.

    ``read`` takes a first and a last sample, and gives them and their mask. ``fields`` are those of
    each segment's ``Data``.
    """

    read: Callable[[int, int], tuple[Float[np.ndarray, " sample"], Bool[np.ndarray, " sample"]]]
    onsets_s: Float[np.ndarray, " onset"]
    duration_s: float
    loud_level: float
    fields: dict[str, float]

    @staticmethod
    def of(data: Data) -> "SegmentedAudio":
        audio = np.asarray(data.audio)
        mask = np.ones(len(audio), bool) if data.mask is None else np.asarray(data.mask)
        onsets_s = np.zeros(0) if data.onsets_s is None else np.asarray(data.onsets_s)
        level = float(data.level if data.loud_level is None else data.loud_level)
        fields = {name: float(getattr(data, name)) for name in ("tuning", "fade", "blur")}
        return SegmentedAudio(
            lambda a, b: (audio[a:b], mask[a:b]), onsets_s, data.end_s, level, fields
        )

    @staticmethod
    def streamed(rules: Segmentation, recording: Recording) -> "SegmentedAudio":
        """As ``of(model.prepare(...))``, without holding the audio in memory."""
        fields = {"tuning": recording.tuning_cents / 100, "fade": rules.fade, "blur": rules.blur}
        known = find_onsets(rules, recording), recording.duration_s, recording.level, fields

        def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
            mask = recording.observed(start, stop - start, RATE_HZ)
            return samples_of(recording, start, stop), mask

        return SegmentedAudio(read, *known)

    def spans(self, rules: Segmentation) -> Iterator[tuple[int, int]]:
        """The samples between onsets, divided where they are longer than a segment."""
        times_s = np.r_[0, self.onsets_s, self.duration_s].clip(0, self.duration_s)
        for first, last in pairwise(np.unique(np.round(RATE_HZ * times_s))):
            if last - first >= round(rules.shortest_s * RATE_HZ):
                count = int(np.ceil((last - first) / round(rules.longest_s * RATE_HZ)))
                yield from pairwise(np.linspace(first, last, count + 1).astype(int).tolist())

    def segments(self, rules: Segmentation, spans: Iterable[Sequence[int]]) -> Iterator[Segment]:
        """Those of the spans that are audible, and observed for long enough."""
        for start, stop in spans:
            audio, mask = self.read(start, stop)
            is_observed = mask.sum() >= min(len(mask), round(rules.shortest_s * RATE_HZ))
            if is_observed and (rms := audio[mask].std()) > rules.silent_level * self.loud_level:
                level = max(rms, rules.quiet_level * self.loud_level)
                data = Data(audio, level, **self.fields, mask=None if mask.all() else mask)
                yield Segment(start, data, self.loud_level)


def sampled_segments(
    rules: Segmentation, piece: SegmentedAudio, latents: Mapping[str, Any]
) -> Iterator[tuple[Segment, Draws]]:
    """Each segment of ``decode``'s result, with its own draws."""
    for index, span in enumerate(np.asarray(latents["span"]).tolist()):
        draws = {name: np.asarray(each[index]) for name, each in latents.items() if name != "span"}
        yield from ((segment, draws) for segment in piece.segments(rules, [span]))


def find_onsets(rules: Segmentation, recording: Recording) -> Float[np.ndarray, " onset"]:
    """The times in seconds at which the spectral flux peaks."""
    analyse, lag, reach = Analyser(recording, _FLUX_HOP), rules.flux_frames, rules.onset_frames
    pieces = []
    for chunk in chunks(analyse.num_frames, 504 + 2 * lag, lag):
        counts = np.asarray(analyse(chunk))
        before = sliding_window_view(counts[:-lag], 3, axis=1).max(axis=2)  # allows for vibrato
        after = counts[lag:, 1:-1]
        flux = np.maximum(after - before, 0).sum(axis=1) / (after.sum(axis=1) + rules.quiet_counts)
        if recording.gaps:  # sound that comes back after a gap is no onset
            seen = observed_frames(recording, chunk, _FLUX_HOP)
            is_early = chunk.start + np.arange(len(flux)) < 0
            flux *= (seen[:-lag] | is_early) & seen[lag:]
        pieces.append(np.pad(flux, (lag, 0))[chunk.own])
    flux = np.concatenate(pieces)
    around = sliding_window_view(np.pad(flux, reach), 2 * reach + 1)
    peaks = (around.argmax(axis=1) == reach) & (flux > rules.least_flux + np.median(around, axis=1))
    return (np.flatnonzero(peaks) + 0.5) * _FLUX_HOP / recording.rate_hz
