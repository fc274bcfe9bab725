"""Testing models on folds: their scores, their files and their tracking."""
