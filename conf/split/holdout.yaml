# Test on the repetitions in split.test, or on the last third.
name: holdout
test: ${data.protocol.test}
