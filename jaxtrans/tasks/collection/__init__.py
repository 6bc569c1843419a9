"""Running a command over a whole collection."""
