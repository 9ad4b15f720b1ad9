"""Every use of torch's private interface.

torch may rename any of these names. So each is looked up through `lookup`, with a substitute or
with an error that names the one feature that is lost. `tests/test_compat.py` checks what each does,
and `tests/test_renamed.py` takes each away in turn.
"""

from deq._compat.autograd import (
    checkpoint_frame,
    in_backward_pass,
    is_batched_gradient,
    is_checkpointing,
    map_batched_gradient,
    may_have_saved_tensor_hooks,
    plain_gradient,
    retains_graph,
)
from deq._compat.compiler import (
    compiler_settings,
    eager_code,
    is_compiled,
    is_compiler_loaded,
    is_exporting,
    may_break_graph,
    never_compile,
    swap_fast_attention,
    with_callers_compiler,
)
from deq._compat.distributed import collective_counts, sharding_groups
from deq._compat.tensors import (
    TAKES_FOUND_INF,
    BatchNorm,
    NormBase,
    assert_on_device,
    buffers_and_children,
    children,
    copy_all,
    forward_pre_hooks,
    fused_weight_norm,
    global_pre_hook,
    has_forward_hooks,
    has_versions,
    is_iterating_spectral_norm,
    open_registered,
    own_parameters,
    version,
    versions,
)
from deq._compat.transforms import (
    active_transforms,
    forward_mode,
    in_dual_level,
    in_torch_func,
    in_transform,
    is_intercepted,
    outside_transforms,
    unwrap,
    unwrap_all,
    wrap_for_vmap,
)
