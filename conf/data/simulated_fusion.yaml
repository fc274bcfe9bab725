# Simulated EEG and weak EMG, at the size of the fusion paper.
defaults: [simulated, _self_]

classes: 5
channels: 32
fs: 1024
noise: 0.1 # mV: about twice the EMG itself
eeg_channels: 64
protocol:
  length_ms: 250
  step_ms: 100
