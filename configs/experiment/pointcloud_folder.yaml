# Your own clouds or meshes under data.root, one folder for each class.
pool: welsch
data:
  name: pointcloud_folder
  batch_size: 16
  num_points: 512
  test_outliers: [0.1, 0.5]
model:
  dropout: 0.3
optim:
  lr: 2.0e-3
trainer:
  max_epochs: 20
