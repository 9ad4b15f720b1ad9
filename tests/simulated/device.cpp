// Puts the simulated device in CUDA's place. Everything above the kernels stays torch's own.
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/util/ScopeExit.h>
#include <torch/library.h>

#include "kernel.h"

namespace simulated {

// One device with one stream, on which all work is done by the time that it is asked for.
struct Guard : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kCUDA; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  Device exchangeDevice(Device) const override { return GPU; }
  Device getDevice() const override { return GPU; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const override { return Stream(Stream::DEFAULT, GPU); }
  Stream getDefaultStream(Device) const override { return getStream(GPU); }
  Stream getStreamFromGlobalPool(Device, bool) const override { return getStream(GPU); }
  Stream getNewStream(Device, int) const override { return getStream(GPU); }
  Stream exchangeStream(Stream) const override { return getStream(GPU); }
  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeEvent(void*) const override {}
  void synchronizeDevice(const DeviceIndex) const override {}
};

struct DeviceAllocator : Allocator {
  DataPtr allocate(size_t bytes) override {
    return borrow(Storage(Storage::use_byte_size_t(), bytes, GetCPUAllocator()), GPU);
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

// It must have no fields, because it is built in the place of torch's own hooks.
struct Hooks : at::CUDAHooksInterface {
  void init() const override {}
  bool hasCUDA() const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  int getNumGPUs() const override { return 1; }
  DeviceIndex deviceCount() const override { return 1; }
  DeviceIndex current_device() const override { return 0; }
  DeviceIndex getCurrentDevice() const override { return 0; }
  const at::Generator& getDefaultGenerator(DeviceIndex) const override { return *generator; }
  Allocator* getPinnedMemoryAllocator() const override { return GetCPUAllocator(); }
  Allocator* getCUDADeviceAllocator() const override {
    static DeviceAllocator allocator;
    return &allocator;
  }
};

void run(const OperatorHandle& op, torch::jit::Stack* stack) { Call(op, stack).run(); }

void replay(int64_t id) {
  is_replaying = true;
  auto finish = make_scope_exit([] { is_replaying = false; });
  for (const auto& launch : graphs.at(id).launches) {
    torch::jit::Stack stack = launch.arguments;
    Call(launch.op, &stack).run();
    for (size_t i = 0; i < launch.results.size(); i++) {
      if (launch.results[i].isNone()) continue;
      std::vector<Tensor> fresh;
      map_tensors(stack[i], [&](const Tensor& tensor) { return fresh.emplace_back(tensor); });
      auto next = fresh.begin();
      map_tensors(launch.results[i], [&](const Tensor& tensor) {
        Aliases on_cpu{Device(kCPU)};
        return on_cpu.of(tensor).copy_(on_cpu.of(*next++));
      });
    }
  }
}

void ignore(const OperatorHandle& op, torch::jit::Stack* stack) {
  torch::jit::drop(*stack, op.schema().arguments().size());
}

// set_(tensor, storage, offset, sizes, strides). It returns the tensor, which stays on the stack.
void set_storage(const OperatorHandle&, torch::jit::Stack* stack) {
  auto given = torch::jit::last(*stack, 5);
  auto* tensor = given[0].toTensor().unsafeGetTensorImpl();
  auto sizes = given[3].toIntVector(), strides = given[4].toIntVector();
  tensor->set_storage_keep_dtype(given[1].toStorage());
  if (strides.empty()) {
    tensor->set_sizes_contiguous(sizes);
  } else {
    tensor->set_sizes_and_strides(sizes, strides, given[2].toInt());
  }
  torch::jit::drop(*stack, 4);
}

// What replaces an operator's CUDA kernel, or nothing if it needs no device.
std::optional<KernelFunction> replacement(const OperatorHandle& op) {
  const auto& schema = op.schema();
  if (!schema.name().starts_with("aten::")) return std::nullopt;
  std::string name = schema.name().substr(strlen("aten::"));
  if (name == "set_" && schema.overload_name() == "source_Storage_storage_offset") {
    return KernelFunction::makeFromBoxedFunction<&set_storage>();
  }
  if (name == "record_stream") return KernelFunction::makeFromBoxedFunction<&ignore>();
  if (Names{"set_", "is_set_to", "_efficientzerotensor"}.count(name)) return std::nullopt;
  for (const auto& result : schema.returns()) {
    if (result.alias_info() && !result.alias_info()->isWrite()) return std::nullopt;  // a view
  }
  // These have one kernel for all devices, which would call the driver itself.
  bool is_shared = schema.overload_name().empty() &&
                   (name == "copy_" || name == "_to_copy" || CONVOLUTIONS.count(name));
  if (!is_shared && !op.hasKernelForDispatchKey(DispatchKey::CUDA)) return std::nullopt;
  return KernelFunction::makeFromBoxedFunction<&run>();
}

void install(at::Generator random, bool tf32) {
  generator = random;
  has_tf32 = tf32;
  impl::registerDeviceGuard(kCUDA, new Guard());
  new (const_cast<at::CUDAHooksInterface*>(&at::detail::getCUDAHooks())) Hooks();
  auto& dispatcher = Dispatcher::singleton();
  auto* kept_for_ever = new std::vector<RegistrationHandleRAII>();
  for (const auto& name : dispatcher.getAllOpNames()) {
    auto op = dispatcher.findSchema(name);
    if (auto kernel = op ? replacement(*op) : std::nullopt) {
      kept_for_ever->push_back(dispatcher.registerImpl(name, DispatchKey::CUDA, *kernel,
                                                       std::nullopt, nullptr, "simulated"));
    }
  }
}

TORCH_LIBRARY(simulated, library) {
  library.def("install", &install);
  library.def("begin_capture", &begin_capture);
  library.def("end_capture", &end_capture);
  library.def("replay", &replay);
  library.def("spoil", &spoil);
  library.def("forget_graph", [](int64_t id) { graphs.erase(id); });
  library.def("bytes_in_use", [] { return bytes_in_use.load(); });
  library.def("peak_bytes", [] { return peak_bytes.load(); });
  library.def("reset_peak", [] { peak_bytes = bytes_in_use.load(); });
  library.def("limit_bytes", [](int64_t limit) { byte_limit = limit; });
}
}  // namespace simulated

extern "C" void set_listener(void (*listener)(const char*, int)) {
  simulated::listener = listener;
}
