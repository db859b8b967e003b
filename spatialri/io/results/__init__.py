"""Result files: opening them, and gathering a run's frames and checkpoints."""
