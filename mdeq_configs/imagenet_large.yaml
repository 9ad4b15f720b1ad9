# The large ImageNet model of Bai, Koltun and Kolter (2020).
base: imagenet_small
model: {channels: [80, 160, 320, 640], head_channels: [32, 64, 128, 256]}
deq: {warmup_steps: 510000, warmup_share: 0.51, warmup_depth: 4}
optim: {weight_decay: 1e-4}
