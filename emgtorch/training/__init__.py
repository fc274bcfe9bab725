"""Running one config: folds, metrics, caching and tracking."""
