# The data set's own protocol.
name: ${data.protocol.split}
test: ${data.protocol.test}
folds: ${data.protocol.folds}
