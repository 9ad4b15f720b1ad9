# The default: a small model on scikit-learn's digits, which needs no download.
solver: Broyden(max_steps=10, tol=1e-2)
backward: SHINE(fallback=1.8)
model: {channels: [16, 16], expansion: 2, head_channels: [8, 16], final_channels: 128, groups: 4}
deq: {warmup_steps: 44, warmup_share: 0.2, warmup_depth: 4, backward_steps: 10}
data: {name: digits, batch_size: 64}
optim: {name: adam, lr: 5e-3}
trainer: {max_epochs: 12, precision: 32-true}
