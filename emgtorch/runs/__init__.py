"""A run's folder, its stored formats, and its tracking in W&B."""
