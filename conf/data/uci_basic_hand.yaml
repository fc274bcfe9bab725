name: uci_basic_hand
root: null
protocol:
  split: holdout
  test: [21, 22, 23, 24, 25, 26, 27, 28, 29, 30]
  step_ms: 200
