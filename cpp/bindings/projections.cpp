// Bindings of the projection kernels. python/drpinn_fast/ops/_native.pyi documents the arguments.
#include <algorithm>
#include <memory>
#include <tuple>

#include "bindings/tensor.hpp"
#include "kernels/catalog.hpp"

namespace drpinn {
namespace {

// The kind, the dimension, the count, and the rest of `Shape`'s numbers; then `Job::own`.
using Sizes = std::tuple<int, int, int, int, int, int, int, unsigned>;
using Place = std::tuple<int, int, std::uintptr_t, py::object>;

// It may be used without the GIL, and must not outlive `place`.
Placement placement_of(const Place& place) {
  const auto allocate = [&place](std::size_t bytes) {
    const py::gil_scoped_acquire locked;
    return TensorView(std::get<3>(place)(bytes)).checked(static_cast<Index>(bytes), 1, "scratch");
  };
  return {larger(1, std::get<0>(place)), std::get<1>(place), std::get<2>(place), allocate};
}

Reals reals_like(const Reals& x, py::handle tensor, Index count, const char* name) {
  return {TensorView(tensor).checked(count, x.single ? 4 : 8, name), x.single};
}

// Each entry is None, a tensor, or a tensor with the row that each point looks up. Returns a bit
// for each that holds float32.
unsigned view_operands(const py::list& entries, const Layout& layout, Index points,
                       Operand* operands) {
  if (entries.size() > kMaxParameters) throw py::value_error("too many parameters");
  unsigned narrow = 0;
  for (std::size_t p = 0; p < entries.size(); ++p) {
    const py::handle entry = entries[p];
    if (entry.is_none()) continue;
    const bool looked_up = py::isinstance<py::tuple>(entry);
    const TensorView values(looked_up ? entry[py::int_(0)]
                                      : py::reinterpret_borrow<py::object>(entry));
    Operand& operand = operands[p];
    operand.width = layout.parameter[p];
    if (operand.width == 0 && values.size == 0) continue;  // a matrix without rows
    if (operand.width == 0) throw py::value_error("unexpected parameter");
    operand.rows = values.size / operand.width;
    const bool is_narrow = values.item_bytes == 4;
    narrow |= static_cast<unsigned>(is_narrow) << p;
    operand.data = static_cast<double*>(
        values.checked(operand.rows * operand.width, is_narrow ? 4 : 8, "a parameter"));
    if (looked_up) operand.lookup = TensorView(entry[py::int_(1)]).as<Index>(points, "a lookup");
    if (!looked_up && operand.rows != 1 && operand.rows != points) {
      throw py::value_error("a parameter needs one row, or one for each point");
    }
  }
  return narrow;
}

// Holds float64 copies of the float32 parameters that the kernels do not read as they are.
class Widened {
 public:
  Widened(Job& job, unsigned narrow) {
    for (int p = 0; p < kMaxParameters; ++p) {
      Operand& operand = job.parameters[p];
      const bool is_narrow = (narrow >> p & 1U) != 0;
#ifdef DR_CUDA
      if (is_narrow) throw py::value_error("parameters on a GPU must be float64");
#else
      if (operand.data && is_narrow != job.x.single && !is_intersection(job.kind)) {
        throw py::value_error("a parameter must have the points' dtype");
      }
#endif
      if (!is_narrow) continue;
      if (!operand.shared() && traits_of(job.kind).reads_float32) {
        job.shape.narrow |= 1U << p;
        continue;
      }
      const Index size = operand.rows * operand.width;
      copies_[p].reset(new double[size]);
      std::copy_n(reinterpret_cast<const float*>(operand.data), size, copies_[p].get());
      operand.data = copies_[p].get();
    }
  }

 private:
  std::unique_ptr<double[]> copies_[kMaxParameters];
};

Kind kind_of(const Sizes& sizes) {
  const int code = std::get<0>(sizes);
  if (code < 0 || code >= static_cast<int>(Kind::count)) throw py::value_error("no such kind");
  return static_cast<Kind>(code);
}

Shape shape_of(Kind kind, const Sizes& sizes, const py::list& parameters) {
  Shape shape{std::get<1>(sizes), std::get<2>(sizes), std::get<3>(sizes)};
  if (shape.dim < 1 || shape.count < 0 || shape.equalities < 0) {
    throw py::value_error("bad dimension or count");
  }
  if (!is_intersection(kind)) return shape;
  const auto has = [&](std::size_t p) { return p < parameters.size() && !parameters[p].is_none(); };
  shape.bounded = has(part::lower);
  shape.metric = has(part::metric);
  shape.round = has(part::axes);
  shape.rotated = has(part::rotation);
  shape.relaxes = traits_of(kind).on_empty == OnEmpty::relax;
  shape.second_count = std::get<4>(sizes);
  shape.second_equalities = std::get<5>(sizes);
  shape.roundings = has(part::rounding) ? std::get<6>(sizes) : 0;
  bool paired = has(part::upper) == shape.bounded;
  for (int number = 0; number < kBlocks; ++number) {
    const Block block = block_of(shape, number);
    paired = paired && block.rows >= 0 && has(block.matrix) == has(block.limits()) &&
             (block.rows == 0 || has(block.matrix));
  }
  if (!paired || (!shape.round && (shape.rotated || has(part::center)))) {
    throw py::value_error(
        "G and h, E and e, and the bounds come in pairs; a rotation or a center needs semi_axes");
  }
  return shape;
}

Widened view_job(Job& job, const Sizes& sizes, py::handle x, const py::list& parameters,
                 py::handle vector, py::handle face, py::handle dual) {
  job.kind = kind_of(sizes);
  const TensorView points(x);
  job.shape = shape_of(job.kind, sizes, parameters);
  job.shape.single = points.item_bytes == 4;
  const Layout layout = layout_of(job.kind, job.shape);
  job.points = points.size / job.shape.dim;
  job.x.single = points.item_bytes == 4;
  job.x.data = points.checked(job.points * job.shape.dim, job.x.single ? 4 : 8, "x");
  const unsigned narrow = view_operands(parameters, layout, job.points, job.parameters);
  if (!job.parameters[part::rounding].shared()) throw py::value_error("rounding must be shared");
  job.own = std::get<7>(sizes);
  job.vector = reals_like(job.x, vector, points.size, "vector");
  job.face = TensorView(face).as<int>(job.points * layout.face, "face");
  job.dual = TensorView(dual).as<double>(job.points * layout.dual, "dual");
  return {job, narrow};
}

py::object forward(const Sizes& sizes, const Place& place, py::handle x, const py::list& parameters,
                   py::handle vector, py::handle face, py::handle dual, py::handle squared) {
  ForwardJob job;
  const Widened held = view_job(job, sizes, x, parameters, vector, face, dual);
  job.distance = !squared.is_none();
  job.squared = reals_like(job.x, squared, job.points, "squared");
  job.save = !face.is_none() && !dual.is_none();
  Failure failure;
  if (job.points > 0) {
    const py::gil_scoped_release unlocked;
    failure = run_forward(job, placement_of(place));
  }
  if (!failure.outcome.failed()) return py::none();
  return py::make_tuple(static_cast<int>(failure.outcome.fault), failure.outcome.parameter,
                        failure.point);
}

void backward(const Sizes& sizes, const Place& place, py::handle x, const py::list& parameters,
              py::handle vector, py::handle face, py::handle dual, bool distance,
              py::handle upstream, py::handle x_gradient, const py::list& gradients) {
  BackwardJob job;
  const Widened held = view_job(job, sizes, x, parameters, vector, face, dual);
  const Index numbers = job.points * job.shape.dim;
  job.distance = distance;
  job.upstream = reals_like(job.x, upstream, distance ? job.points : numbers, "upstream");
  job.x_gradient = reals_like(job.x, x_gradient, numbers, "x_gradient");
  if (view_operands(gradients, layout_of(job.kind, job.shape), job.points, job.gradients) != 0) {
    throw py::value_error("a parameter's gradient must be float64");
  }
  job.replay = face.is_none() || dual.is_none();
#ifdef DR_CUDA
  if (job.replay && !job.points_only()) throw py::value_error("a GPU needs the saved faces");
#endif
  if (job.points == 0) return;
  const py::gil_scoped_release unlocked;
  run_backward(job, placement_of(place));
}

void solve_face(const Sizes& sizes, const Place& place, py::handle x, const py::list& parameters,
                py::handle face, py::handle dual, bool relaxation, py::handle right,
                py::handle unknowns) {
  BackwardJob job;
  const Widened held = view_job(job, sizes, x, parameters, x, face, dual);
  if (!is_intersection(job.kind) || face.is_none() || dual.is_none()) {
    throw py::value_error("only an intersection with its saved faces has a linear system");
  }
  const Index numbers = job.points * system_width(job.shape);
  job.system = relaxation ? System::relaxation : System::projection;
  job.upstream = {TensorView(right).as<double>(numbers, "right"), false};
  job.x_gradient = {TensorView(unknowns).as<double>(numbers, "unknowns"), false};
  if (job.points == 0) return;
  const py::gil_scoped_release unlocked;
  run_backward(job, placement_of(place));
}

}  // namespace

void bind_projections(py::module_& module) {
  module.def("forward", forward);
  module.def("backward", backward);
  module.def("solve_face", solve_face);
}

}  // namespace drpinn
