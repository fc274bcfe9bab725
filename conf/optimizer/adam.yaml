_target_: torch.optim.Adam
lr: null # the head's learning_rate
weight_decay: 0.0
