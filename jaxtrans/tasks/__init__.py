"""One function for each command. Tasks join audio, models and formats."""
