# Your own images under data.root, one folder for each class, on a frozen ResNet-18.
task: images
pool: huber
data:
  name: image_folder
  target: ddn_apps.data.images.module.ImageFolder
  test_outliers: [0.25]
model:
  trainable_stages: 0
optim:
  lr: 3.0e-3
  label_smoothing: 0
trainer:
  max_epochs: 3
