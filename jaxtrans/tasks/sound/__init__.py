"""The commands that give sound back."""
