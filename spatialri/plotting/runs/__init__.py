"""Reading a run frame by frame, and drawing it."""
