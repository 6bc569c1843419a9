"""Bayesian music transcription in JAX.

>>> import jaxtrans
>>> jaxtrans.transcribe("take.wav").save("take.mid")

``__init__.pyi`` lists the public names. Each loads on first use, so importing is quick.
"""

import lazy_loader

from jaxtrans.core.results import outputs as _outputs

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_outputs.provide(
    plot_alignment="jaxtrans.formats.pictures.curves:plot_alignment",
    plot_contour="jaxtrans.formats.pictures.curves:plot_contour",
    plot_tempo="jaxtrans.formats.pictures.curves:plot_tempo",
    plot_transcription="jaxtrans.formats.pictures.roll:plot_transcription",
    save_columns="jaxtrans.formats.columns:save_columns",
    save_profile="jaxtrans.formats.profiles:save_profile",
    save_sound="jaxtrans.formats.sound:save_audio",
    save_transcription="jaxtrans.tasks.saving:save",
    show_transcription="jaxtrans.tasks.report:inline",
)
