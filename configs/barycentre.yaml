# python -m examples.fit fit --config configs/barycentre.yaml
model:
  targets: [torus, cone, cylinder]
  weights: [1, 1, 1]
  points: 2000
  step_size: 0.3
  result: cloud.ply
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
      debias: true  # without it the cloud shrinks and clumps, the more so the larger epsilon is
      value: objective  # the number whose gradient the points follow
      warm_start: true
trainer:
  default_root_dir: outputs/barycentre
  accelerator: cpu
  max_epochs: 3
  log_every_n_steps: 5
