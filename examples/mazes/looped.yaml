# One block, trained in rounds of 6 steps. In evaluation a round has up to 48.
base: once.yaml
model: {class_path: examples.mazes.model.Looped}
solver: Picard(max_steps=48, tol=2e-3, keep_best=False)
backward: Phantom(steps=6, damping=1.0)
deq: {rounds: 16, train_steps: 0, residual_weight: 0.1, check_gradient_every: 0}
trainer: {max_steps: 3000}
