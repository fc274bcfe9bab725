"""Deciding between classes, one window at a time."""
