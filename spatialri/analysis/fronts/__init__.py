"""Range boundaries: their speed and shape, where they stand still, and their course in a run."""
