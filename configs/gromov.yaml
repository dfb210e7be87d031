# python -m examples.gromov fit --config configs/gromov.yaml
model:
  target: knot  # a generated cloud, or a file
  dimension: 3  # 2 flattens a 3-D target
  points: 2000
  loss:
    class_path: fdiv_ot.FDivGromovLoss
    init_args:
      divergence: chi2
trainer:
  default_root_dir: outputs/gromov
  accelerator: cpu
  max_epochs: 3
  log_every_n_steps: 5
