"""Music over a fraction of a second, as a bank of damped oscillators.

There is one oscillator at each frequency of a Fourier transform, driven by its own noise. Their sum
is a stationary Gaussian process, whose precision matrix is Toeplitz. So the posterior that a Kalman
smoother would give comes from one solve of the size of the damage, however many oscillators there
are. Spectra span 80 dB and more, so this runs on the host, in float64.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, linalg

from jaxtrans.core.fields import POSITIVE, Checked, numeric


class OscillatorBank(Checked):
    """How the oscillators' variances are learned from the sound around some damage.

    >>> jaxtrans.restoration.OscillatorBank(memory=0.15).memory
    0.15

    Attributes:
        memory: How long an oscillator keeps its phase, as a share of the window that measured it.
        floor: The variance of white noise that is always there, as a share of the sound's.
    """

    memory: float = numeric(0.12, POSITIVE)
    floor: float = numeric(1e-7, POSITIVE)

    def spectrum(
        self,
        samples: Float[np.ndarray, "*each sample"],
        windows: Sequence[int],
        shifts: Sequence[float] = (0.0,),
        unseen: Float[np.ndarray, " lag"] | None = None,
    ) -> Float[np.ndarray, "*each frequency"]:
        """The variance at each frequency, at the middle of an even number of samples.

        Each window gives an estimate, and their precisions are averaged. So a frequency counts as
        quiet if a long window finds it between partials, or a short one finds it between notes.
        Each window is tried at each of ``shifts``, which are shares of its length. ``unseen`` is
        what a filled gap's posterior covariance adds to the sum of products at each lag, as in EM.
        """
        size, precision = samples.shape[-1], 0.0
        for window in windows:
            taper, damping = _tapers(window, float(self.memory))
            starts = [(size - window) // 2 + int(shift * window) for shift in shifts]
            piece = np.stack([samples[..., start : start + window] for start in starts]) * taper
            covariance = fft.irfft(np.abs(fft.rfft(piece)) ** 2)[..., : window // 2]
            if unseen is not None:
                at_gap = np.mean([taper[int((0.5 - shift) * window)] ** 2 for shift in shifts])
                covariance[..., : len(unseen)] += at_gap * unseen[: window // 2]
            covariance *= damping
            variance = covariance[..., :1]
            spectrum = 2 * fft.rfft(covariance, size).real - variance
            precision += np.mean(1 / (spectrum.clip(0) + self.floor * variance + 1e-30), axis=0)
        return len(windows) / np.asarray(precision)

    @staticmethod
    def program(
        spectrum: Float[np.ndarray, " frequency"],
        samples: Float[np.ndarray, " sample"],
        observed: Bool[np.ndarray, " sample"],
        noise_variance: Float[np.ndarray, " sample"],
    ) -> None:
        """The NumPyro program. A click is a burst of ``noise_variance``; a gap is unobserved."""
        import numpyro
        import numpyro.distributions as dist

        covariance = linalg.circulant(fft.irfft(spectrum))
        sound = numpyro.sample("sound", dist.MultivariateNormal(0.0, covariance))
        heard = dist.Normal(sound, noise_variance**0.5).mask(observed)
        numpyro.sample("samples", heard.to_event(1), obs=samples)


def surprise(
    spectrum: Float[np.ndarray, "*each frequency"], samples: Float[np.ndarray, "*each sample"]
) -> Float[np.ndarray, "*each sample"]:
    """The precision matrix times the samples, which is large where the bank cannot explain them."""
    return fft.irfft(fft.rfft(samples) / spectrum)


def precision_row(
    spectrum: Float[np.ndarray, "*each frequency"],
) -> Float[np.ndarray, "*each sample"]:
    return fft.irfft(1 / spectrum)


def even_size(samples: float) -> int:
    """At least that many, and quick to transform."""
    return 2 * fft.next_fast_len(int(samples / 2) + 1, real=True)


@lru_cache(64)
def _tapers(window: int, memory: float) -> tuple[np.ndarray, np.ndarray]:
    """Hann's window, and the fall of an oscillator's covariance with the lag.

    The fall is Gaussian, since an exponential's wide skirts would bury the quiet between partials.
    It is a convolution of pulses, so that it reaches zero and its spectrum is never negative.
    """
    taper = np.sin(np.pi * np.arange(window) / window) ** 2
    lags = np.arange(window // 2)
    pulse = np.exp(-(((lags - lags.mean()) / (memory * window)) ** 2))
    damping = fft.irfft(np.abs(fft.rfft(pulse - pulse[0], window)) ** 2)[: window // 2]
    return taper / np.linalg.norm(taper), damping / damping[0]
