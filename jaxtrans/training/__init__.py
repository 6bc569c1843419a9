"""Recipes that rebuild the shipped parameters. Transcription never imports these."""
