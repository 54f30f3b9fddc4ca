# Your own images under data.root, one folder for each class, on a frozen ResNet-18.
pool: huber
data:
  name: image_folder
  image_size: 192
  test_outliers: [0.25]
model:
  trainable_stages: 0
optim:
  lr: 2.0e-3
trainer:
  max_epochs: 5
