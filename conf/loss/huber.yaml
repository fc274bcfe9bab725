_target_: torch.nn.HuberLoss
delta: 1.0 # standard deviations of the target
