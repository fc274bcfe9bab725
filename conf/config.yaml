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
  keep: 1.0 # fraction of each contraction to keep, from its middle
  exclude: null # classes to exclude
  repetitions_used: null # load only these repetitions, as when tuning without the test repetitions
  on_disk: null # read samples from disk on demand; by default, if the files exceed 128 MB
  protocol: # the data set's defaults for split, window and control
    split: kfold
    test: null
    folds: null
    length_ms: 200
    step_ms: 100
    rest: null # label of the rest (no movement) class
    layout: null # electrode layout: ring for an armband; ring:16x4 or grid:8x8 for an HD-EMG array
    set_aside: false # reserve each test session's first repetition for adaptation
    calibration: null # session that a detector adapts on; by default, the first repetition
    untested: null # repetitions that are never tested

split:
  test: null # repetitions, sessions, blocks or subjects to test on, depending on the split
  validation: null # likewise, but held out from training for early stopping and for the scores of tune=true
  folds: null # 5 by default; for split=subject, one fold per subject
  train_repetitions: null # train on only this many repetitions of each class
  train_subjects: null # for split=subject, train on only this many subjects
  repeats: 1 # how often split=shuffled is repeated
  gap_s: null # seconds excluded from training on each side of a test block; 1 by default

window:
  length_ms: ${data.protocol.length_ms}
  step_ms: ${data.protocol.step_ms}

model: # a preset adds features and head; set a head's option as in model.head.tcn.width=32
  preprocess: [remove_offset]
  modalities: first # first, all, or a list of names
  per_modality: null # different features or preprocess for some modalities
  gain_jitter: 0.0 # standard deviation of a random log gain on each training window
  augment: [] # data augmentations, such as [turn,gain]; see docs/networks.md
  start_from: null # a saved network to fine-tune
  freeze: false # with start_from, train only the last layer
  memory: [] # time constants in seconds; each adds a running average of every feature
  layout: null # electrode layout, such as ring, grid:8x8 or none; by default, the data set's
  most_channels: null # with more channels than this, use this many principal components
  calibrate: true # calibrate the probabilities on held-out training repetitions

control: # post-processing; its results are reported separately, and never change the accuracy
  vote: 1 # majority vote over this many windows
  reject: 0.0 # make no decision below this confidence
  smooth: false # smooth the class probabilities over time
  reject_unknown: false # make no decision for a movement that is far from every class
  rest: ${data.protocol.rest}

adapt: none # adaptation to the test data: none, stream, unlabelled or labelled
tune: false # true scores only validation data; test scores the test set that true holds out; nested chooses in each fold, with -m
plugins: [] # modules that register custom features, heads or readers
seed: 0
device: auto # cpu, cuda, cuda:1 or mps
backend: auto # torch, numba or triton
processes: 1 # above 1, networks train with distributed data parallel (DDP)
overwrite: false # replace the run in hydra.run.dir, once the new one has finished

cache:
  folder: null # for features and converted samples; by default, the user's cache folder
  gigabytes: 2.0 # size limit of the feature cache; 0 disables it

wandb:
  mode: auto # online, offline or disabled; auto is online if logged in and not turned off
  project: null # by default WANDB_PROJECT, or else emgtorch
  entity: null # by default WANDB_ENTITY, or else your account's
  group: null # by default WANDB_RUN_GROUP, or else one for each sweep
  artifacts: [] # also upload these: models, predictions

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
      Change any setting, as in window.length_ms=250. --cfg job also lists every option of the chosen head.

      $CONFIG
