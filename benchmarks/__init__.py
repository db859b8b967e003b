"""Scripts, each run as `python benchmarks/NAME.py`."""
