"""Windows. Each is drawn by a process of its own, which loads no torch."""
