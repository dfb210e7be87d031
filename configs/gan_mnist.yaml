# python -m examples.gan fit --config configs/gan_mnist.yaml
model:
  population:
    class_path: examples.parts.populations.Mnist
  latent: 16
  width: 256
  critic_features: 16  # 0 for the fixed cost
  batch_size: 128
  learning_rate: 0.001
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
      debias: true
      value: objective
trainer:
  default_root_dir: outputs/gan_mnist
  accelerator: cpu
  max_epochs: 8
  check_val_every_n_epoch: 4
