# Any folder of BioPatRec recording sessions. Each file gives its own movements and timing.
name: biopatrec
root: null
keep: 0.7
protocol:
  split: holdout
  test: [3]
