"""Steady patterns, whether they last, and whether a uniform state gives way to one."""
