# Does GARCH suit the residuals, and does it help to classify?
name: ar_garch_study
series: 2000 # windows for the diagnostics
folds: 5 # of the shuffled split
repeats: 1 # the paper has 10
network_steps: 40
