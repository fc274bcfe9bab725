"""Decoding and recording as the signal arrives."""
