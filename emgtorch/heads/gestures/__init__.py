"""Heads that find short gestures. Importing this package registers them."""

from emgtorch.heads.gestures import templates  # noqa: F401
