"""Figures and movies. They need no display and leave Matplotlib's settings alone."""
