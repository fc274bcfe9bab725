name: biopatrec
root: null
keep: 0.7
protocol:
  split: holdout
  test: [3]
