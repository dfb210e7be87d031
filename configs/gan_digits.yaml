# python -m examples.gan fit --config configs/gan_digits.yaml
model:
  population:
    class_path: examples.parts.populations.Digits
  latent: 8
  critic_features: 16  # 0 for the fixed cost
  batch_size: 128
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
      debias: true
      value: objective
trainer:
  default_root_dir: outputs/gan_digits
  accelerator: cpu
  max_epochs: 8
