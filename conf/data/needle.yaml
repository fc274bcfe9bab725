# Needle EMG with one diagnosis per person, from EMGLAB. It demonstrates a method, and is no diagnostic tool.
name: needle
root: null
muscles: BB # codes from the file names, such as [BB,AP]; BB is the biceps brachii, and null loads all
protocol:
  split: subject
  folds: 5
  length_ms: 250
  step_ms: 250
