# Your own clouds or meshes under data.root, one folder for each class.
task: clouds
pool: truncated_quadratic
pool.alpha: 3.0  # sparse features have long tails, and the tails tell classes apart
data:
  name: pointcloud_folder
  target: ddn_apps.data.clouds.module.CloudFolder
  batch_size: 16
  num_points: 128
  test_points: 512
  shape_scales: [0.08, 0.25]
  test_outliers: [0.1, 0.5]
model:
  widths: [128, 512]
  frequencies: 16
  frequency_scale: 3.0
  dropout: 0.3
optim:
  lr: 3.0e-3
trainer:
  max_epochs: 30
