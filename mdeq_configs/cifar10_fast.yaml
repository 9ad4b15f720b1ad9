# Time to accuracy on CIFAR-10: a long, shallow warm-up, then enough equilibrium training that
# more solver steps no longer change the answer.
base: cifar10_cpu
model: {downsamples: 1}
deq: {warmup_steps: 3280, warmup_share: 0.7, warmup_depth: 3}
optim: {name: adamw, lr: 4e-3, weight_decay: 0.02, lr_warmup_steps: 50}
trainer: {max_epochs: 6}
