# CIFAR-10 (Krizhevsky, 2009) on the small network, from scratch.
task: images
pool: huber
data:
  name: cifar10
  target: ddn_apps.data.images.public.Cifar10
  batch_size: 128
  image_size: 32
  test_outliers: [0.1, 0.25]
model:
  backbone: small
  pretrained: false
optim:
  lr: 5.0e-3
trainer:
  max_epochs: 20
