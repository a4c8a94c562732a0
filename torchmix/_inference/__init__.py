"""Algorithms on checked rows. What they share is here; each subpackage is one program."""
