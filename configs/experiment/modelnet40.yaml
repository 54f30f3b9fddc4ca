# ModelNet40 (Wu et al., 2015), trained on clean clouds and tested with stray points.
pool: truncated_quadratic
data:
  name: modelnet40
  batch_size: 64
  num_points: 128
  test_points: 512
  val_fraction: 0.05
  test_outliers: [0.1, 0.2, 0.3, 0.5]
  extra_outlier_kinds: [cluster, distant]
model:
  frequency_scale: 6.0
  dropout: 0.3
optim:
  lr: 3.0e-3
trainer:
  max_epochs: 10
  check_val_every_n_epoch: 5
