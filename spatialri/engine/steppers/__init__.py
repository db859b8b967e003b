"""Time-stepping methods, each of which advances a batch of replicates."""
