# The largest ImageNet model of Bai, Koltun and Kolter (2020).
base: imagenet_large
solver: Broyden(max_steps=27, tol=1e-3)
model: {channels: [88, 176, 352, 704], expansion: 6}
deq: {warmup_steps: 400000, warmup_share: 0.6}
data: {batch_size: 192, device_batch_size: 24}
optim: {weight_decay: 7e-5}
