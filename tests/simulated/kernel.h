// The one kernel of the simulated device. It checks the arguments as CUDA would, runs the CPU's
// kernel on aliases of them, and reports the call. The lists of operators follow torch's source.
#pragma once

#include <ATen/Context.h>
#include <ATen/core/Generator.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <set>

#include "graph.h"
#include "memory.h"

namespace simulated {
using Names = std::set<std::string>;

enum Kind { KERNEL, WAIT, ASYNC_COPY };
inline void (*listener)(const char* name, int kind) = nullptr;
inline std::optional<at::Generator> generator;
inline bool has_tf32 = false;

inline const Names COPIES{"copy_", "_to_copy", "_foreach_copy_"};
inline const Names INDEXING{"index", "_index_put_impl_", "index_put_"};
inline const Names CONVOLUTIONS{"convolution", "convolution_backward"};
inline const Names PRODUCTS{"mm", "bmm", "addmm", "baddbmm", "baddbmm_"};
inline const Names GROUP_NORMS{"native_group_norm", "native_group_norm_backward"};
inline const Names ALLOCATIONS{"empty", "empty_strided", "resize_"};
// Besides pointwise operators, these take a single number on the CPU.
inline const Names TAKE_SCALARS{"fill_", "masked_fill_", "index_fill_", "where", "eq", "ne",
                                "lt", "le", "gt", "ge", "floor_divide"};
// The host needs their result, or its size.
inline const Names WAITING{"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2",
                           "unique_dim", "unique_consecutive", "bincount", "repeat_interleave",
                           "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"};

inline void report(const std::string& name, Kind kind) {
  TORCH_CHECK(!capturing || kind != WAIT, "CUDA error: ", name, " waits for the device, which is ",
              "not permitted when stream is capturing (simulated)");
  if (listener && !is_replaying) listener(name.c_str(), kind);
}

// Applies `function` to each tensor in an argument or a result.
template <class Function>
IValue map_tensors(const IValue& value, Function function) {
  if (value.isTensor()) {
    return value.toTensor().defined() ? IValue(function(value.toTensor())) : value;
  }
  if (!value.isList()) return value;
  auto list = value.toList().copy();
  for (size_t i = 0; i < list.size(); i++) list.set(i, map_tensors(list.get(i), function));
  return list;
}

// TF32 keeps ten of float32's 23 bits after the point.
inline Tensor round_to_tf32(const Tensor& tensor) {
  Tensor rounded = tensor.clone();
  auto* bits = static_cast<uint32_t*>(rounded.data_ptr());
  for (int64_t i = 0, count = rounded.numel(); i < count; i++) {
    bool finite = (bits[i] & 0x7F800000) != 0x7F800000;
    bits[i] = finite ? (bits[i] + 0x1000) & ~0x1FFFu : bits[i];
  }
  return rounded;
}

class Call {
 public:
  Call(const OperatorHandle& op, torch::jit::Stack* stack)
      : op_(op),
        formal_(op.schema().arguments()),
        name_(op.schema().name().substr(strlen("aten::"))),
        stack_(*stack),
        base_(stack->size() - formal_.size()),
        given_(stack->begin() + base_, stack->end()) {}

  void run() {
    impl::ExcludeDispatchKeyGuard plain(autocast_dispatch_keyset |
                                        autograd_dispatch_keyset_with_ADInplaceOrView);
    for (size_t i = 0; i < formal_.size(); i++) lower_argument(formal_[i], stack_[base_ + i]);
    for (size_t i = 0; capturing && i < written_.size(); i++) {
      Tensor bytes = bytes_of(written_[i].first);
      capturing->overwritten.emplace_back(bytes, bytes.clone());
    }
    op_.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), &stack_);
    for (auto& [tensor, alias] : written_) follow(tensor, alias);
    const auto& returns = op_.schema().returns();
    for (size_t i = 0; i < returns.size(); i++) lift_result(returns[i], stack_[base_ + i]);

    if (is(COPIES) && (to_gpu_ ? reads_cpu_ : reads_gpu_)) {
      report(to_gpu_ ? "copy to device" : "copy to host", blocking_ ? WAIT : ASYNC_COPY);
    } else if (waits_ || is(WAITING)) {
      report(name_, WAIT);
    } else if (has_work_ && !is(ALLOCATIONS)) {
      report(name_, KERNEL);
    }
    if (capturing) record();
  }

 private:
  void record() {
    Launch launch{op_, {}, {}};
    for (const auto& value : given_) launch.arguments.push_back(map_tensors(value, frozen));
    const auto& returns = op_.schema().returns();
    for (size_t i = 0; i < returns.size(); i++) {
      auto keep = [](const Tensor& tensor) { return capturing->made.emplace_back(frozen(tensor)); };
      bool is_new = !returns[i].alias_info();
      launch.results.push_back(is_new ? map_tensors(stack_[base_ + i], keep) : IValue());
    }
    if (!is(ALLOCATIONS)) capturing->launches.push_back(std::move(launch));
  }

  bool is(const Names& names) const { return names.count(name_); }

  void lower_argument(const Argument& formal, IValue& value) {
    if (value.isDevice()) {
      to_gpu_ = value.toDevice().is_cuda();
      value = Device(kCPU);
    } else if (formal.name() == "pin_memory") {
      value = IValue();
    } else if (formal.name() == "non_blocking") {
      blocking_ = !value.toBool();
      value = false;
    } else if (formal.name() == "half_to_float" && value.toBool()) {  // CUDA's softmax can widen.
      stack_[base_] = stack_[base_].toTensor().to(kFloat);
      value = false;
    } else if (formal.name() == "input_dtype") {  // And its backward pass narrows again.
      type_ = value.toScalarType();
      value = stack_[base_].toTensor().scalar_type();
    } else if (formal.name() == "generator") {
      TORCH_CHECK(value.isNone(), "Expected a 'cuda' device type for generator but found 'cpu'");
      value = *generator;
    } else {
      value = map_tensors(value, [&](const Tensor& tensor) { return lower(formal, tensor); });
    }
  }

  Tensor lower(const Argument& formal, const Tensor& tensor) {
    bool writes = formal.alias_info() && formal.alias_info()->isWrite();
    bool is_index = is(INDEXING) && formal.name() == "indices";
    waits_ |= is_index && (tensor.scalar_type() == kBool || tensor.is_cpu());
    if (!tensor.is_cuda()) {
      TORCH_CHECK(is(COPIES) || is_index || (!writes && is_scalar(tensor)),
                  "Expected all tensors to be on the same device, but ", name_, " got its ",
                  formal.name(), " on ", tensor.device(), " (simulated)");
      to_gpu_ &= !writes;
      reads_cpu_ |= !writes;
      return tensor;
    }
    reads_gpu_ |= !writes;
    has_work_ |= tensor.numel() > 0;
    Tensor alias = on_cpu_.of(tensor);
    if (writes) {
      written_.emplace_back(tensor, alias);
      return alias;
    }
    return in_working_precision(formal, in_working_layout(alias));
  }

  bool is_scalar(const Tensor& tensor) const {
    return tensor.dim() == 0 &&
           (tensor.unsafeGetTensorImpl()->is_wrapped_number() || op_.hasTag(at::Tag::pointwise) ||
            is(INDEXING) || is(TAKE_SCALARS) || name_.starts_with("_foreach"));
  }

  // CUDA's GroupNorm is channels-first, and cuDNN wants its operands in one layout.
  Tensor in_working_layout(const Tensor& tensor) const {
    if (tensor.dim() != 4 || !(is(CONVOLUTIONS) || is(GROUP_NORMS))) return tensor;
    auto layout = MemoryFormat::Contiguous;
    int input = name_ == "convolution" ? 0 : 1;
    for (int i = input; is(CONVOLUTIONS) && i < input + 2; i++) {
      if (given_[i].toTensor().suggest_memory_format() == MemoryFormat::ChannelsLast) {
        layout = MemoryFormat::ChannelsLast;
      }
    }
    if (!tensor.is_contiguous(layout)) report("layout copy", KERNEL);
    return tensor.contiguous(layout);
  }

  // Tensor cores sum in float32, whether their inputs have half precision or TF32.
  Tensor in_working_precision(const Argument& formal, const Tensor& tensor) {
    if (!(is(CONVOLUTIONS) || is(PRODUCTS) || is(GROUP_NORMS))) return tensor;
    auto type = tensor.scalar_type();
    TORCH_CHECK(type_.value_or(type) == type, name_, " got both ", *type_, " and ", type);
    type_ = type;
    bool returns_new = !op_.schema().is_mutable();
    if ((type == kHalf || type == kBFloat16) && returns_new) return tensor.to(kFloat);
    bool is_summand = formal.name() == "bias" || (formal.name() == "self" && formal_.size() > 3);
    return type == kFloat && uses_tf32() && !is_summand ? round_to_tf32(tensor) : tensor;
  }

  bool uses_tf32() const {
    auto backend = at::Float32Backend::CUDA;
    auto op = is(CONVOLUTIONS) ? at::Float32Op::CONV : at::Float32Op::MATMUL;
    return has_tf32 && !is(GROUP_NORMS) &&
           at::globalContext().float32Precision(backend, op) == at::Float32Precision::TF32;
  }

  void lift_result(const Argument& result, IValue& value) {
    for (size_t i = 0; result.alias_info() && i < formal_.size(); i++) {
      const auto* alias = formal_[i].alias_info();
      if (alias && alias->beforeSets() == result.alias_info()->beforeSets()) {
        value = given_[i];
        return;
      }
    }
    if (!to_gpu_) return;
    value = map_tensors(value, [&](const Tensor& tensor) {
      has_work_ |= tensor.numel() > 0;
      bool was_widened = type_ && tensor.scalar_type() == kFloat;
      return on_gpu_.of(was_widened ? tensor.to(*type_) : tensor);
    });
  }

  const OperatorHandle& op_;
  const std::vector<Argument>& formal_;
  const std::string name_;
  torch::jit::Stack& stack_;
  const size_t base_;
  const std::vector<IValue> given_;
  Aliases on_cpu_{Device(kCPU)}, on_gpu_{GPU};
  std::vector<std::pair<Tensor, Tensor>> written_;
  std::optional<ScalarType> type_;
  bool to_gpu_ = true, reads_gpu_ = false, reads_cpu_ = false;
  bool blocking_ = true, waits_ = false, has_work_ = false;
};
}  // namespace simulated
