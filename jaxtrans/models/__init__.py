"""A folder for each model family. Nothing here reads or writes files."""
