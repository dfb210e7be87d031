# python -m examples.gan fit --config configs/gan_ring.yaml
model:
  population:
    class_path: examples.parts.populations.Ring
    init_args: {modes: 8, deviation: 0.05}
  latent: 2
  critic_features: 16  # 0 for the fixed cost
  batch_size: 128
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
      debias: true
      value: objective
trainer:
  default_root_dir: outputs/gan_ring
  accelerator: cpu
  max_epochs: 8
