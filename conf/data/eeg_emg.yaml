# Seven gestures, with EMG from a Myo and EEG from an OpenBCI Cyton.
name: eeg_emg
root: null
protocol:
  split: holdout
  test: [5, 6]
  length_ms: 250
  layout: ring
