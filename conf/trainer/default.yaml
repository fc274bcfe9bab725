# How networks are trained. Add any other argument of lightning.Trainer with +, as in +trainer.max_time=00:01:00:00.
max_epochs: null # the head's epochs
precision: 32-true # or bf16-mixed, or 16-mixed on a GPU
gradient_clip_val: 5.0 # null turns clipping off
accumulate_grad_batches: 1
devices: null # processes on each machine; by default `processes`, or as many as torchrun started
num_nodes: 1
strategy: null # DDP where there are several processes
enable_progress_bar: null # one bar for each fit; true gives Lightning's own, and false none
average: true # predict with a running average of the weights
checkpoint_s: 5.0 # an epoch ends with a checkpoint if this long has passed since the last
