# Do cepstra separate motions better than AR coefficients?
name: cepstrum_study
folds: 5 # of the shuffled split
repeats: 10
