defaults:
  - _self_
  - data: simulated
  - split: protocol
  - model: argarch_mlp
  - trainer: default
  - optimizer: adamw
  - scheduler: none
  - callbacks: none
  - loss: none
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  subjects: null # all, or a list such as [1,2]
  keep: 1.0 # the share of each contraction to keep, from its middle
  exclude: null # classes to leave out
  repetitions_used: null # load only these, as when choosing settings without the test repetitions
  on_disk: null # whether samples stay on disk; by default they do if the files take over 128 MB
  protocol: # the defaults that a data set gives to split, window and control
    split: kfold
    test: null
    folds: null
    length_ms: 200
    step_ms: 100
    rest: null
    layout: null # ring for an armband; ring:16x4 or grid:8x8 for a grid
    set_aside: false # keep each test session's first repetition for adapting
    calibration: null # the session that a detector adapts on; by default the first repetition
    untested: null # repetitions that are never tested

split:
  test: null # repetitions, sessions, blocks or subjects, by the split
  validation: null # likewise: never trained on; networks stop early by them, and tune=true scores them
  folds: null # 5; for split=subject, each subject is a fold
  train_repetitions: null # train on only so many repetitions of each class
  train_subjects: null # for split=subject, train on only so many subjects
  repeats: 1
  gap_s: null # around a tested block of time; 1 by default

window:
  length_ms: ${data.protocol.length_ms}
  step_ms: ${data.protocol.step_ms}

model:
  preprocess: [remove_offset]
  modalities: first # or all, or a list of names
  per_modality: null # other features or preprocess for some modalities
  gain_jitter: 0.0 # the SD of a random log gain on each training window
  augment: [] # such as [turn,gain]: see docs/networks.md
  start_from: null # a saved network to fine-tune
  freeze: false # train only its last layer
  memory: [] # seconds: each adds a running average of every feature
  layout: null # such as ring, grid:8x8 or none, in place of the data set's
  most_channels: null # beyond this many, use that many principal components of the channels
  calibrate: true # make confidence match accuracy on left-out training repetitions

control: # reported beside the accuracy, which never includes them
  vote: 1
  reject: 0.0
  smooth: false
  reject_unknown: false
  rest: ${data.protocol.rest}

adapt: none # stream, unlabelled or labelled
tune: false # true scores validation data alone; test scores the test part that this keeps apart
plugins: [] # your modules that name features, heads or readers
seed: 0
device: auto # cpu, cuda, cuda:1 or mps
backend: auto # torch, numba or triton
processes: 1 # more trains networks under DDP
overwrite: false # replace the run in hydra.run.dir, once the new one has finished

cache:
  folder: null # for features and converted samples; by default the user's cache folder
  gigabytes: 2.0 # 0 turns the feature cache off

wandb:
  mode: auto # online if logged in and not turned off; or online, offline, disabled
  project: null # by default WANDB_PROJECT, or else emgtorch
  entity: null # by default WANDB_ENTITY, or else your account's
  group: null # by default WANDB_RUN_GROUP, or else one for each sweep
  artifacts: [] # models and predictions, to upload them too

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  callbacks:
    ranking:
      _target_: emgtorch.cli.train.Ranking
  help:
    template: |
      Train and test a model, or run a study. Add -m to sweep over comma-separated values.

      Choose from each group, as in model=htd_lda:

      $APP_CONFIG_GROUPS
      Change any setting, as in window.length_ms=250:

      $CONFIG
