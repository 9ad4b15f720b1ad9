// The simulated device's memory: host memory that is tagged cuda:0, and counted.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/CPUAllocator.h>

#include <atomic>
#include <map>

namespace simulated {
using namespace c10;
using at::Tensor;

inline const Device GPU(kCUDA, 0);
inline std::atomic<int64_t> bytes_in_use{0}, peak_bytes{0}, byte_limit{INT64_MAX};

// The memory of `storage`, as if it were on `device`. It keeps `storage` alive.
inline DataPtr borrow(const Storage& storage, Device device) {
  struct Loan {
    Storage storage;
    int64_t bytes;
    ~Loan() { bytes_in_use -= bytes; }
  };
  int64_t bytes = device.is_cuda() ? storage.nbytes() : 0;
  TORCH_CHECK_WITH(OutOfMemoryError, !bytes || bytes_in_use + bytes <= byte_limit,
                   "CUDA out of memory. Tried to allocate ", bytes, " bytes (simulated)");
  peak_bytes = std::max<int64_t>(peak_bytes, bytes_in_use += bytes);
  auto give_back = [](void* loan) { delete static_cast<Loan*>(loan); };
  return DataPtr(storage.mutable_data(), new Loan{storage, bytes}, give_back, device);
}

// Makes aliases of tensors on one device. Tensors that share a storage still do afterwards.
class Aliases {
 public:
  explicit Aliases(Device device) : device_(device) {}

  Tensor of(const Tensor& tensor) {
    const Storage& original = tensor.storage();
    Storage& storage = made_[original.unsafeGetStorageImpl()];
    if (!storage) {
      storage = Storage(Storage::use_byte_size_t(), original.nbytes(), borrow(original, device_),
                        GetCPUAllocator(), /*resizable=*/true);
    }
    DispatchKeySet keys(device_.is_cpu() ? DispatchKey::CPU : DispatchKey::CUDA);
    auto alias = at::detail::make_tensor<TensorImpl>(Storage(storage), keys, tensor.dtype());
    alias.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(),
                                                       tensor.storage_offset());
    alias._set_conj(tensor.is_conj());
    alias._set_neg(tensor.is_neg());
    return alias;
  }

 private:
  Device device_;
  std::map<StorageImpl*, Storage> made_;
};

// A kernel may have resized the alias of an `out=` argument.
inline void follow(const Tensor& tensor, const Tensor& alias) {
  if (alias.storage().data() != tensor.storage().data()) {
    tensor.storage().set_data_ptr_noswap(borrow(alias.storage(), GPU));
    tensor.storage().set_nbytes(alias.storage().nbytes());
  }
  if (alias.sizes() != tensor.sizes() || alias.strides() != tensor.strides()) {
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(alias.sizes(), alias.strides(),
                                                        alias.storage_offset());
  }
}
}  // namespace simulated
