# Generated 3-D shapes with pose, noise and stray points. Nothing is downloaded.
pool: welsch
data:
  name: shapes
  train_size: 4000
  test_size: 1000
  num_points: 128
  test_outliers: [0.1, 0.3, 0.5]
  extra_outlier_kinds: [distant]
model:
  widths: [64, 128]
  frequencies: 16
  frequency_scale: 2.0
  head_widths: [128]
optim:
  lr: 5.0e-3
trainer:
  max_epochs: 5
