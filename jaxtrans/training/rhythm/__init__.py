"""The recipes for the two beat networks and for the statistics of keys and spelling."""
