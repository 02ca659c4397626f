// Bindings of the fused tanh. python/drpinn_fast/ops/_native.pyi documents the arguments.
#include "cpu/simd/activation.hpp"

#include "bindings/tensor.hpp"

namespace drpinn {
namespace {

template <class T>
Channels<T> view_channels(int count, int threads, py::handle inner, py::handle outer) {
  if (count < 2 || threads < 1) throw py::value_error("expected at least 2 channels");
  const TensorView before(inner);
  const Index size = before.size / count;
  return {count, size, before.as<T>(size * count, "inner"),
          TensorView(outer).as<T>(size * count, "outer"), threads};
}

void activate(int count, int threads, py::handle inner, py::handle outer) {
  with_dtype(inner, [&](auto zero) {
    const auto channels = view_channels<decltype(zero)>(count, threads, inner, outer);
    const py::gil_scoped_release unlocked;
    tanh_forward(channels);
  });
}

void pull_back_channels(int count, int threads, py::handle inner, py::handle outer,
                        py::handle gradient) {
  with_dtype(inner, [&](auto zero) {
    using T = decltype(zero);
    const auto channels = view_channels<T>(count, threads, inner, outer);
    T* values = TensorView(gradient).as<T>(channels.size * count, "gradient");
    const py::gil_scoped_release unlocked;
    tanh_backward(channels, values);
  });
}

}  // namespace

void bind_activation(py::module_& module) {
  module.def("tanh_forward", activate);
  module.def("tanh_backward", pull_back_channels);
}

}  // namespace drpinn
