"""The figures of the analyses: a module for each, so that a figure imports no other analysis."""
