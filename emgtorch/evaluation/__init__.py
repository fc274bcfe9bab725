"""Cross-validation, its statistics and its result: what `train.py` does, from Python."""
