# The experiment of "Deep Declarative Networks" (Gould, Hartley and Campbell) at a CPU's size: a
# plain PointNet on coordinates, pooled channel by channel, with uniform outliers.
pool: huber
pool.alpha: 1.0
pool.scale: absolute
pool.channelwise: true
data:
  name: modelnet40
  preparation: plain
  batch_size: 64
  num_points: 64
  test_points: 128
  val_fraction: 0.05
  test_outliers: [0.1, 0.2, 0.5]
model:
  widths: [32, 64, 128]
  frequencies: 0
  head_widths: [256, 128]
  encoding: plain
  dropout: 0.1
optim:
  lr: 1.0e-2
trainer:
  max_epochs: 5
  check_val_every_n_epoch: 5
