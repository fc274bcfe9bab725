_target_: torch.optim.AdamW
lr: null # the head's learning_rate
weight_decay: 0.05
