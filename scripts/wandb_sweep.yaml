# wandb sweep scripts/wandb_sweep.yaml, then wandb agent with the ID that it prints.
# Add your data's settings to the command, such as data=3dc.
program: train.py
method: bayes
metric: {name: accuracy, goal: maximize}
parameters:
  model: {values: [htd_lda, argarch_lda, argarch_mlp]}
  window.length_ms: {values: [150, 200, 250]}
command: ["${env}", "${interpreter}", "${program}", "${args_no_hyphens}"]
