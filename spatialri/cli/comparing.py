"""The commands `compare` and `crosscheck`."""
