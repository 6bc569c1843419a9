"""Who plays what: counting and naming the parts of a recording."""
