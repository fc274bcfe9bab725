# Network training. Add any other argument of lightning.Trainer with +, as in +trainer.max_time=00:01:00:00.
max_epochs: null # null uses the head's epochs
precision: 32-true # or bf16-mixed, or 16-mixed on a GPU
gradient_clip_val: 5.0 # null disables clipping
accumulate_grad_batches: 1
devices: null # processes on each machine; by default `processes`, or as many as torchrun started
num_nodes: 1
strategy: null # by default, DDP if there are several processes
enable_progress_bar: null # null shows one bar per fit, true shows Lightning's bar, and false shows none
average: true # predict with a running average of the weights
checkpoint_s: 5.0 # save a checkpoint after an epoch if this many seconds have passed since the last one
batch_info: false # give your own LightningModule each window's subject, session and trial
