"""The registry of named features, their extraction, and preprocessing, built on `emgtorch.functional`."""

import emgtorch.features.bank  # noqa: F401  (registers the features)
