"""The hierarchical eigeninstruments of Grindlay and Ellis (2011)."""
