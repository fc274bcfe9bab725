"""Exporting a fitted pipeline as C99: `c/` holds the numerical source, and `templates/` the wiring."""
