"""`evaluate`, and what it gives: the result, its files and its report."""
