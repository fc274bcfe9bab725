"""Gestures as events: one for each tap, snap or flick, and none in between."""
