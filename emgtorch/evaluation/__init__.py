"""`evaluate` and its result: what `train.py` does, from Python."""
