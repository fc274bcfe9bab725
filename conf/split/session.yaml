# Test on the sessions in split.test, or on each in turn.
name: session
