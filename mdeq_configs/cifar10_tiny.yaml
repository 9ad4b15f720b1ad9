# The small CIFAR-10 model of Bai, Koltun and Kolter (2020).
solver: Broyden(max_steps=22, tol=1e-3)
backward: SHINE(fallback=1.8)
model:
  channels: [24, 24]
  expansion: 5
  head_channels: [8, 16]
  final_channels: 200
  groups: 8
  dropout: 0.25
  channels_last: null
deq: {warmup_steps: 3000, warmup_share: 0.154, warmup_depth: 10, backward_steps: 24}
data:
  name: cifar10
  num_classes: 10
  image_size: 32
  mean: [0.4914, 0.4822, 0.4465]
  std: [0.2023, 0.1994, 0.2010]
  batch_size: 128
  device_batch_size: 64
  augment: none
optim: {name: adam, lr: 1e-3}
trainer: {max_epochs: 50}
