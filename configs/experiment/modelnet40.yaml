# ModelNet40 (Wu et al., 2015), trained on clean clouds and tested with outliers.
task: clouds
pool: truncated_quadratic
pool.alpha: 3.0  # sparse features have long tails, and the tails tell classes apart
data:
  name: modelnet40
  target: ddn_apps.data.clouds.modelnet40.ModelNet40
  batch_size: 64
  num_points: 64
  test_points: 256
  shape_scales: [0.08, 0.25]
  stretch: 0.38  # the usual 2/3 to 3/2, once the cloud is scaled again
  val_fraction: 0.05
  test_outliers: [0.1, 0.3, 0.5]
  extra_outlier_kinds: [cluster, distant]
model:
  widths: [128, 512]
  frequencies: 16
  frequency_scale: 3.0
  dropout: 0.3
optim:
  lr: 6.0e-3
trainer:
  max_epochs: 40
  check_val_every_n_epoch: 10
