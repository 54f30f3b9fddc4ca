# Generated 3-D shapes with pose, noise and outliers. Nothing is downloaded.
task: clouds
pool: welsch
pool.alpha: 1.5
data:
  name: shapes
  target: ddn_apps.data.clouds.shapes.Shapes
  train_size: 3200
  test_size: 1000
  cloud_points: 256
  num_points: 128
  shape_scales: [0.3]
  test_outliers: [0.1, 0.3, 0.5]
  extra_outlier_kinds: [distant]
model:
  widths: [64, 128]
  frequencies: 16
  frequency_scale: 2.0
  head_widths: [128]
optim:
  lr: 1.0e-2
trainer:
  max_epochs: 3
