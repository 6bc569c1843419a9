"""The density of audio given its partials."""
