# Generated pictures of flat shapes among clutter. Nothing is downloaded.
task: images
pool: huber
data:
  name: image_shapes
  target: ddn_apps.data.images.shapes.ImageShapes
  train_size: 3200
  test_size: 1000
  image_size: 32
  test_outliers: [0.1, 0.25]
model:
  backbone: small
  pretrained: false
optim:
  lr: 5.0e-3
trainer:
  max_epochs: 5
