"""The simulated GPU's `CUDAGraph`. torch's own helpers run on top of it."""

import itertools
import weakref

import torch

_ids = itertools.count(1)
_alive = weakref.WeakSet()
_capturing = []


def is_capturing():
    return bool(_capturing)


def refuse_in_capture(what):
    if _capturing:
        raise RuntimeError(f"CUDA error: {what} is not permitted when stream is capturing")


def pool_handle():
    return 0, next(_ids)


class CUDAGraph:
    on_replay = staticmethod(lambda: None)

    def __init__(self, *args, **keywords):
        self._id, self._pool = next(_ids), None
        weakref.finalize(self, torch.ops.simulated.forget_graph, self._id).atexit = False

    def capture_begin(self, pool=None, **keywords):
        self._pool, self._random = pool or pool_handle(), torch.cuda.get_rng_state()
        _capturing.append(self)
        torch.ops.simulated.begin_capture(self._id)

    def capture_end(self):
        torch.ops.simulated.end_capture(self._id)
        _capturing.pop()
        torch.cuda.set_rng_state(self._random)  # Only a replay draws.
        self._order = next(_ids)
        _alive.add(self)

    def replay(self):
        self.on_replay()
        # A graph that was captured later may have been given memory that this one had freed.
        for other in _alive:
            if other._pool == self._pool and other._order > self._order:
                torch.ops.simulated.spoil(other._id)
        torch.ops.simulated.replay(self._id)

    def pool(self):
        return self._pool
