# python -m examples.autoencoder fit --config configs/autoencoder.yaml
model:
  points: 256
  loss:
    class_path: fdiv_ot.FDivSinkhornLoss
    init_args:
      divergence: chi2
data:
  shapes: [sphere, torus, cube, cylinder, cone, helix, knot]  # or files
  training_clouds: 1024
  held_out_clouds: 70
  min_points: 128
  max_points: 256
  batch_size: 16
trainer:
  default_root_dir: outputs/autoencoder
  accelerator: cpu
  max_epochs: 16
  check_val_every_n_epoch: 4
