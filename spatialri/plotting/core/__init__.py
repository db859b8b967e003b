"""What every figure shares: colours, layout and output. It knows nothing of runs or analyses."""
