# What does a second modality add?
name: fusion_study
folds: 5 # of the shuffled split
repeats: 1
epochs: 20 # of the fusion network
