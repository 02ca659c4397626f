// Bindings of the relay solver. python/drpinn_fast/ops/_native.pyi documents the arguments.
#include "relay/relay.hpp"

#include <tuple>

#include "bindings/tensor.hpp"

namespace drpinn {
namespace {

using Grid = std::tuple<Index, Index, double, double, double>;

template <class T>
RelayRun<T> view_run(const Grid& grid, Index every, int threads, py::handle strength,
                     py::handle history) {
  const auto [rows, columns, row_spacing, column_spacing, dt] = grid;
  const TensorView strengths(strength);
  const TensorView frames(history);
  if (rows < 1 || columns < 1 || every < 1 || threads < 1 || strengths.size < 1 ||
      frames.size < strengths.size * rows * columns) {
    throw py::value_error("bad grid, interval or batch");
  }
  const Index count = frames.size / (strengths.size * rows * columns);
  return {{rows, columns, row_spacing, column_spacing, dt},
          strengths.size,
          count,
          every,
          strengths.as<T>(strengths.size, "strength"),
          frames.as<T>(strengths.size * count * rows * columns, "history"),
          threads};
}

void flow(const Grid& grid, Index every, int threads, py::handle strength, py::handle history) {
  with_dtype(history, [&](auto zero) {
    const auto run = view_run<decltype(zero)>(grid, every, threads, strength, history);
    const py::gil_scoped_release unlocked;
    relay_forward(run);
  });
}

void pull_back_flow(const Grid& grid, Index every, int threads, py::handle strength,
                    py::handle history, py::handle upstream, py::handle initial_gradient,
                    py::handle strength_gradient) {
  with_dtype(history, [&](auto zero) {
    using T = decltype(zero);
    const auto run = view_run<T>(grid, every, threads, strength, history);
    const Index nodes = run.fields * run.grid.rows * run.grid.columns;
    const T* incoming = TensorView(upstream).as<T>(nodes * run.frames, "upstream");
    T* to_initial = TensorView(initial_gradient).as<T>(nodes, "initial_gradient");
    T* to_strength = TensorView(strength_gradient).as<T>(run.fields, "strength_gradient");
    const py::gil_scoped_release unlocked;
    relay_backward(run, incoming, to_initial, to_strength);
  });
}

}  // namespace

void bind_relay(py::module_& module) {
  module.def("relay_forward", flow);
  module.def("relay_backward", pull_back_flow);
}

}  // namespace drpinn
