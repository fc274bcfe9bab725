# It takes the place of the head's own patience.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_loss
  patience: 6
  min_delta: 0.0
