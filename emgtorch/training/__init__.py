"""The settings and the checkpoints of a network's training. Importing them loads no Lightning."""
