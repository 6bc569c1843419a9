"""What steers ``decode`` and is no part of the programs. ``notes.py`` has the rules for reading."""

from jaxtrans.core.fields import POSITIVE, Checked, count, numeric, one_of

INFERENCES = ("em", "vb", "gibbs")


class RollSearch(Checked):
    """How far the search for the likeliest roll looks.

    >>> model = factorization.Model(search=factorization.RollSearch(moves=12, shortlist=88))

    Attributes:
        free_steps: Updates of the free excitations, from which the roll starts.
        moves: Greedy changes of one key in each frame.
        shortlist: How many keys each move scores in full. The paper scores them all.
        leniency: A factor on the likelihood's weight in those moves, so that faint notes reach
            the search by rows.
        noise_steps: Updates of the noise, after the moves.
    """

    free_steps: int = count(25)
    moves: int = count(6)
    shortlist: int = count(2, least=1)
    leniency: float = numeric(4.0, POSITIVE)
    noise_steps: int = count(8)


class TemplateAdaptation(Checked):
    """How the templates adapt to a recording.

    >>> model = factorization.Model(adaptation=factorization.TemplateAdaptation("vb"))

    Attributes:
        inference: ``em``, ``vb`` or ``gibbs``.
        steps: With many, the templates absorb the first search's mistakes. With 0, none adapts.
        chunks: On how many stretches of 12 s. ``gibbs`` costs far more, and takes one.
        draws: How many draws each of the two chains of ``gibbs`` averages.
    """

    inference: str = one_of(*INFERENCES)
    steps: int = count(5)
    chunks: int = count(3, least=1)
    draws: int = count(3, least=1)


class RollSampling(Checked):
    """How ``roll_gibbs`` gives notes their confidences, and a transcription its samples.

    >>> model = factorization.Model(sampling=factorization.RollSampling(confidence_sweeps=10))

    Attributes:
        confidence_sweeps: More hardly lower the log loss, and each adds a tenth to the time.
        chains, warmup_sweeps: For the samples.
    """

    confidence_sweeps: int = count(3, least=1)
    chains: int = count(4, least=1)
    warmup_sweeps: int = count(6)
