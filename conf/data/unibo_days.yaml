# Envelopes from four prosthetic electrodes, tested on later days.
name: unibo_days
root: null
protocol:
  split: session
  test: [6, 7]
  length_ms: 250
  rest: rest
  set_aside: true
