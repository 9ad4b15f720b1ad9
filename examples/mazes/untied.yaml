# 24 blocks with weights of their own.
base: once.yaml
model: {init_args: {depth: 24}}
trainer: {max_steps: 1200}
