"""Named features and preprocessing steps, composed from `emgtorch.functional`."""

import emgtorch.features.bank  # noqa: F401  (registers the features)
