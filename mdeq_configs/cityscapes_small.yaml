# The small Cityscapes model of Bai, Koltun and Kolter (2020), as published. This package has never
# trained it. The class weights are those of the official code.
solver: Broyden(max_steps=27, tol=1e-3)
backward: SHINE(fallback=1.8)
model:
  channels: [32, 64, 128, 256]
  expansion: 5
  head_channels: []
  groups: 8
  downsamples: 2
  dropout: 0.05
deq: {warmup_steps: 60000, warmup_share: 0.5, warmup_depth: 3, backward_steps: 30}
data:
  name: folder
  labels: masks
  num_classes: 19
  image_size: [512, 1024]
  mean: [0.485, 0.456, 0.406]
  std: [0.229, 0.224, 0.225]
  batch_size: 12
  device_batch_size: 3
  augment: resized_crop
  scale_range: [0.5, 2.1]
optim:
  name: momentum
  lr: 0.01
  momentum: 0.9
  weight_decay: 2e-4
  class_weights: [0.8373, 0.918, 0.866, 1.0345, 1.0166, 0.9969, 0.9754, 1.0489, 0.8786, 1.0023,
                  0.9539, 0.9843, 1.1116, 0.9037, 1.0865, 1.0955, 1.0865, 1.1529, 1.0507]
trainer: {max_epochs: 500, sync_batchnorm: true, log_every_n_steps: 100}
