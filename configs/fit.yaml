# python -m examples.fit fit --config configs/fit.yaml
model:
  source: crescents:source  # a generated cloud, a file, or null for a blob
  targets: [crescents:target]
  points: 3000
  step_size: 0.1
  normalise: false  # true brings all clouds to the place and size of the first target
  up: null  # the axis that points up in pictures of 3-D clouds, such as y
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
      epsilon: null  # chosen from the data
      warm_start: true
trainer:
  default_root_dir: outputs/fit
  accelerator: cpu
  max_epochs: 6
  log_every_n_steps: 5
