"""From audio to segments, from segments to draws, and from draws to notes."""
