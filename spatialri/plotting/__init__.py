"""Figures and movies, which `spatialri.plot` offers. Each folder uses only those before it:

core, runs, analyses, movie.
"""
