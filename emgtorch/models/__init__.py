"""Preprocessing, features and a head as one model: fitted, saved, and run on files or streams."""

import emgtorch.networks  # noqa: F401  (it registers every head)
