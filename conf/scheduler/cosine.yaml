_target_: torch.optim.lr_scheduler.CosineAnnealingLR
T_max: null # the epochs of the fit
eta_min: 0.0
