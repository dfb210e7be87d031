# python -m examples.matching fit --config configs/matching_sparse.yaml [--ckpt_path last]
seed_everything: 0
trainer:
  default_root_dir: outputs/matching_sparse
  accelerator: cpu
  max_epochs: 4
model:
  divergence: chi2
  dustbin: -1.0
  learning_rate: 0.01
  squared_error: 100.0
  temperature: 2.0
  threshold: 0.3
  baseline_temperature: 0.25
  baseline_threshold: 0.06
data:
  files: null  # or your own 3-D clouds and meshes: [chair.ply, scan.xyz]
  points: 128
  visible: 0.75
  outliers: 16
  noise: 0.005
  max_angle: 180.0
  train_pairs: 1000
  held_out_pairs: 200
  batch_size: 8
