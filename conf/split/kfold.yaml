# Each group of repetitions is tested in turn.
name: kfold
