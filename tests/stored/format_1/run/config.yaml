data:
  subjects:
  - 1
  - 2
  keep: 1.0
  exclude: null
  repetitions_used: null
  protocol:
    split: holdout
    test: null
    length_ms: 200
    step_ms: 200
    rest: null
  name: simulated
  classes: 3
  channels: 3
  fs: 1000
  repetitions: 4
  hold_ms: 1200
  noise: 0.02
  eeg_channels: 0
  eeg_fs: 1000
  seed: 0
split:
  test: null
  folds: 5
  repeats: 1
  name: holdout
window:
  length_ms: 200
  step_ms: 200
model:
  preprocess:
  - remove_offset
  modalities: first
  per_modality: null
  gain_jitter: 0.0
  name: htd_lda
  features:
  - mav
  - zc
  - ssc:
      flat: true
  - wl
  head: lda
control:
  vote: 1
  reject: 0.0
  rest: null
seed: 0
device: auto
backend: auto
processes: 1
overwrite: false
cache:
  folder: null
  gigabytes: 2.0
wandb:
  mode: disabled
  project: emgtorch
  entity: null
  group: null
