"""Recordings, the files and data sets that they come from, and their windows and splits."""
