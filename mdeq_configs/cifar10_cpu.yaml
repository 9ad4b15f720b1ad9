# A small CIFAR-10 model that trains on a laptop in minutes.
solver: Broyden(max_steps=8, tol=1e-2)
backward: SHINE(fallback=1.8)
model:
  channels: [32, 64]
  expansion: 2
  head_channels: [16, 32]
  final_channels: 256
  groups: 4
  downsamples: 2
  channels_last: null
deq: {warmup_steps: 300, warmup_share: 0.2, warmup_depth: 3, backward_steps: 10}
data:
  name: cifar10
  mean: [0.4914, 0.4822, 0.4465]
  std: [0.2023, 0.1994, 0.2010]
  batch_size: 64
  augment: crop_flip
  padding: 2
optim: {name: adam, lr: 3e-3}
trainer: {max_epochs: 2}
