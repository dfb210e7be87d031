# python -m examples.critic fit --config configs/critic.yaml
model:
  population:
    class_path: examples.parts.populations.Mnist
  divergence: chi2
  critic_loss: semidual  # or regression
  latent: 16
  width: 256
  batch_size: 128
trainer:
  default_root_dir: outputs/critic
  accelerator: cpu
  max_epochs: 8
  check_val_every_n_epoch: 4
