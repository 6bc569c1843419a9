"""What proposes notes: the network, its input, and its output for a recording."""
