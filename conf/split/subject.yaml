# Leave one subject out; or test on the subjects in split.test, or on split.folds groups of them in turn.
name: subject
