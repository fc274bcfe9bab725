# Simulated short gestures, with simulated everyday activity as their background.
name: simulated_gestures
subjects: [1, 2, 3]
gestures: 5
channels: 8
fs: 500
repetitions: 8
background_s: 300
noise: 0.02 # mV
seed: 0
protocol:
  split: holdout
  rest: rest
  layout: ring
