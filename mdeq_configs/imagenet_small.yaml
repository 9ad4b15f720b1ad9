# The ImageNet model of the SHINE paper (Ramzi et al., 2022).
solver: Broyden(max_steps=26, tol=1e-3)
backward: SHINE(fallback=1.8)
model:
  channels: [32, 64, 128, 256]
  expansion: 5
  head_channels: [24, 48, 96, 192]
  final_channels: 2048
  groups: 8
  downsamples: 2
deq: {warmup_steps: 500000, warmup_share: 0.5, warmup_depth: 5, backward_steps: 27}
data:
  name: folder
  num_classes: 1000
  image_size: 224
  crop_ratio: 0.875
  mean: [0.485, 0.456, 0.406]
  std: [0.229, 0.224, 0.225]
  batch_size: 128
  device_batch_size: 32
  augment: resized_crop
optim: {name: sgd, lr: 0.05, momentum: 0.9, weight_decay: 5e-5}
trainer: {max_epochs: 100, log_every_n_steps: 100}
