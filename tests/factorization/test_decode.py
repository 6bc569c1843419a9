"""``decode`` is what the command runs, and every field of the model reaches it."""

import jax
import numpy as np
import pytest
from fields import field_paths, with_field
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import KeyPrior, Note, Transcription, factorization, infer
from jaxtrans.models.factorization.parameters import named_roll_prior

USUAL, OUTCOMES = factorization.Model(), {}
_rng = np.random.default_rng(0)
BUSY = play(
    [
        Note(onset, onset + _rng.uniform(0.05, 0.8), _rng.integers(30, 90), _rng.integers(30, 127))
        for onset in _rng.uniform(0, 5, 50)
    ]
)
# What else must be chosen for a field to matter.
NEEDS = dict.fromkeys(("decay", "coupling", "restrike_prob"), ("prior", "decay")) | {
    "adaptation.draws": ("adaptation.inference", "gibbs")
}
CHANGES = {
    "templates": lambda old: np.roll(old, 3, axis=2),
    "excitation_map": lambda old: 3 * old,
    "decay": lambda old: 0.5 * old,
    "onset_prob": 1e-8,
    "offset_prob": 0.9,
    "restrike_prob": 1e-6,
    "coupling": 200.0,
    "template_concentration": 1.5,
    "excitation_concentration": 500.0,
    "floor": 3.0,
    "likelihood_weight": 0.03,
    "roll_prior": lambda _: KeyPrior("F# major", 50)(named_roll_prior(factorization.Model())),
    "note_rules.min_level": 6.0,
    "note_rules.masking": 0.7,
    "note_rules.bass_margin": 9.0,
    "note_rules.log_odds": 2.0,
    "note_rules.log_odds_slope": 0.2,
    "note_rules.restrike_doubt": 3.0,
    "note_rules.peak_share": 0.1,
    "search.leniency": 0.1,
}
COMPILED_CHANGES = {
    "likelihood": lambda _: lambda counts, mean: -((counts - mean) ** 2) / mean,
    "prior": "independent",
    "lowest_pitch": 22,
    "chord_prior": lambda _: lambda sounding: -(sounding.sum() ** 2),
    "note_rules.min_rise": 9,
    "note_rules.min_fall": 1,
    "note_rules.bass_keys": 80,
    "note_rules.ramp_frames": 6,
    "note_rules.context_frames": 0,
    "note_rules.edge_levels": 0,
    "note_rules.min_frames": 10,
    "search.free_steps": 2,
    "search.moves": 0,
    "search.shortlist": 1,
    "search.noise_steps": 0,
    "adaptation.inference": "vb",
    "adaptation.steps": 0,
    "adaptation.chunks": 1,
    "adaptation.draws": 1,
    "sampling.confidence_sweeps": 1,
    "sampling.chains": 1,
    "sampling.warmup_sweeps": 0,
}


def outcome(model, long, samples):
    if (case := (model.fingerprint(), long, samples)) not in OUTCOMES:
        audio = np.concatenate([BUSY, *[play(TUNE)] * 3]) if long else BUSY
        found = jaxtrans.transcribe(audio, RATE, model=model, samples=samples)
        OUTCOMES[case] = found.notes, found.samples
    return OUTCOMES[case]


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=() if path in CHANGES else pytest.mark.slow)
        for path in field_paths(factorization.Model())
    ],
)
def test_every_field_changes_what_the_command_gives(path):
    model = with_field(USUAL, *NEEDS[path]) if path in NEEDS else USUAL
    case = path == "adaptation.chunks", 2 * (path in ("sampling.chains", "sampling.warmup_sweeps"))
    before = outcome(model, *case)
    assert before != outcome(with_field(model, path, (CHANGES | COMPILED_CHANGES)[path]), *case)


@pytest.mark.parametrize(("likelihood", "seed"), [("intensity", 0), ("variance", 5)])
def test_decode_gives_the_commands_notes(likelihood, seed):
    model = factorization.Model(likelihood)
    data, keys = model.prepare(BUSY, RATE), {"key": jax.random.key(seed)} if seed else {}
    found = model.notes(factorization.decode(model, data, **keys), data)
    assert len(found) > 20
    assert found.notes == jaxtrans.transcribe(BUSY, RATE, model=model, seed=seed).notes


def test_notes_are_read_from_the_fitted_excitations():
    model = factorization.Model()
    data = model.prepare(play(TUNE), RATE)
    latents = infer.fit(factorization.em(model, data), jax.random.key(0), 10).latents
    assert jaxtrans.evaluate(Transcription(TUNE), model.notes(latents, data))["note_recall"] == 1
    gains = latents["excitations"].at[:, 3 * (64 - 21) : 3 * (65 - 21)].set(1e-3)
    pitches = {note.pitch for note in model.notes(latents | {"excitations": gains}, data)}
    assert 60 in pitches and 64 not in pitches
    assert 64 in {note.pitch for note in model.notes({"templates": latents["templates"]}, data)}
