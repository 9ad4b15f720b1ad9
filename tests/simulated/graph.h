// CUDA graphs. A capture records each kernel with the memory that it used, and a replay runs them
// again on that memory. As on a GPU, the capture itself leaves no results.
#pragma once

#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <cstring>
#include <vector>

#include "memory.h"

namespace simulated {

struct Launch {
  OperatorHandle op;
  std::vector<IValue> arguments, results;
};

struct Graph {
  std::vector<Launch> launches;
  std::vector<Tensor> made;                                // The results, which are the graph's own.
  std::vector<std::pair<Tensor, Tensor>> overwritten;  // With what they held before.
};

inline std::map<int64_t, Graph> graphs;
inline Graph* capturing = nullptr;
inline bool is_replaying = false;

// The same memory, whatever later happens to the tensor. A number on the CPU is copied instead,
// since a kernel gets it by value.
inline Tensor frozen(const Tensor& tensor) {
  auto* inner = tensor.unsafeGetTensorImpl();
  if (tensor.is_cuda()) return Tensor(inner->shallow_copy_and_detach(0, true));
  if (tensor.dim() > 0) return tensor;
  Tensor copy = tensor.clone();
  if (inner->is_wrapped_number()) copy.unsafeGetTensorImpl()->set_wrapped_number(true);
  return copy;
}

// All the bytes of a tensor's storage.
inline Tensor bytes_of(const Tensor& tensor) {
  Tensor bytes = Aliases(Device(kCPU)).of(tensor);
  return Tensor(at::detail::empty_cpu({0}, kByte)).set_(bytes.storage());
}

// Fills what a graph has computed with NaN, and its indices with zeros, which are safe to follow.
inline void spoil(int64_t id) {
  for (const auto& tensor : graphs.at(id).made) {
    int byte = tensor.is_floating_point() ? 0xFF : 0;
    std::memset(tensor.storage().mutable_data(), byte, tensor.storage().nbytes());
  }
}

inline void begin_capture(int64_t id) { capturing = &(graphs[id] = Graph()); }

inline void end_capture(int64_t id) {
  capturing = nullptr;
  auto& overwritten = graphs.at(id).overwritten;
  for (; !overwritten.empty(); overwritten.pop_back()) {
    overwritten.back().first.copy_(overwritten.back().second);
  }
  spoil(id);
}
}  // namespace simulated
