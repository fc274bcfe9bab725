# Is the transient as good as the steady state? The recordings must start at rest.
name: hjorth_study
folds: 5 # of the shuffled split
repeats: 1
network_steps: 40
