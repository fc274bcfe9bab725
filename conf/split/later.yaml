# Train on the first session, and test on each later one.
name: later
