# One block, trained in rounds of 6 steps. In evaluation a round has up to 64. Those are damped,
# as the pauses in training are on average, or the state may swing to and fro.
base: once.yaml
model: {class_path: examples.mazes.model.Looped}
solver: Picard(max_steps=64, tol=2e-3, damping=0.7, keep_best=False)
backward: Phantom(steps=6, damping=1.0)
deq: {rounds: 16, train_steps: 0, residual_weight: 0.1, check_gradient_every: 0}
trainer: {max_steps: 3000}
