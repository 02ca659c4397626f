// Bindings of the projection kernels. python/drpinn_fast/ops/_native.pyi documents the arguments.
#include <tuple>

#include "bindings/tensor.hpp"
#include "kernels/catalog.hpp"

namespace drpinn {
namespace {

using Sizes = std::tuple<int, int, int, int>;  // kind, dim, count, equalities
using Place = std::tuple<int, int, std::uintptr_t>;

Placement placement_of(const Place& place) {
  return {larger(1, std::get<0>(place)), std::get<1>(place), std::get<2>(place)};
}

Reals reals_like(const Reals& x, py::handle tensor, Index count, const char* name) {
  return {TensorView(tensor).checked(count, x.single ? 4 : 8, name), x.single};
}

// Each entry is None, a tensor, or a tensor with the row that each point looks up.
void view_operands(const py::list& entries, const Layout& layout, Index points, Operand* operands) {
  if (entries.size() > kMaxParameters) throw py::value_error("too many parameters");
  for (std::size_t p = 0; p < entries.size(); ++p) {
    const py::handle entry = entries[p];
    if (entry.is_none()) continue;
    const bool looked_up = py::isinstance<py::tuple>(entry);
    const TensorView values(looked_up ? entry[py::int_(0)]
                                      : py::reinterpret_borrow<py::object>(entry));
    Operand& operand = operands[p];
    operand.width = layout.parameter[p];
    if (operand.width == 0) throw py::value_error("unexpected parameter");
    operand.rows = values.size / operand.width;
    operand.data = values.as<double>(operand.rows * operand.width, "a parameter");
    if (looked_up) operand.lookup = TensorView(entry[py::int_(1)]).as<Index>(points, "a lookup");
    if (!looked_up && operand.rows != 1 && operand.rows != points) {
      throw py::value_error("a parameter needs one row, or one for each point");
    }
  }
}

Shape shape_of(const Sizes& sizes, const py::list& parameters) {
  Shape shape{std::get<1>(sizes), std::get<2>(sizes), std::get<3>(sizes)};
  if (shape.dim < 1 || shape.count < 0 || shape.equalities < 0) {
    throw py::value_error("bad dimension or count");
  }
  if (!is_intersection(static_cast<Kind>(std::get<0>(sizes)))) return shape;
  const auto has = [&](std::size_t p) { return p < parameters.size() && !parameters[p].is_none(); };
  shape.bounded = has(part::lower);
  shape.metric = has(part::metric);
  shape.round = has(part::axes);
  shape.rotated = has(part::rotation);
  const bool rows_agree =
      has(part::G) == (shape.count > 0) && has(part::E) == (shape.equalities > 0);
  const bool paired = has(part::G) == has(part::h) && has(part::E) == has(part::e) &&
                      has(part::upper) == shape.bounded;
  if (!rows_agree || !paired || (!shape.round && (shape.rotated || has(part::center)))) {
    throw py::value_error(
        "G and h, E and e, and the bounds come in pairs; a rotation or a center needs semi_axes");
  }
  return shape;
}

Layout view_job(Job& job, const Sizes& sizes, py::handle x, const py::list& parameters,
                py::handle vector, py::handle face, py::handle dual) {
  job.kind = static_cast<Kind>(std::get<0>(sizes));
  const TensorView points(x);
  job.shape = shape_of(sizes, parameters);
  job.shape.single = points.item_bytes == 4;
  const Layout layout = layout_of(job.kind, job.shape);
  job.points = points.size / job.shape.dim;
  job.x.single = points.item_bytes == 4;
  job.x.data = points.checked(job.points * job.shape.dim, job.x.single ? 4 : 8, "x");
  view_operands(parameters, layout, job.points, job.parameters);
  job.vector = reals_like(job.x, vector, points.size, "vector");
  job.face = TensorView(face).as<int>(job.points * layout.face, "face");
  job.dual = TensorView(dual).as<double>(job.points * layout.dual, "dual");
  return layout;
}

py::object forward(const Sizes& sizes, const Place& place, py::handle x, const py::list& parameters,
                   py::handle vector, py::handle face, py::handle dual, py::handle squared) {
  ForwardJob job;
  view_job(job, sizes, x, parameters, vector, face, dual);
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
  const Layout layout = view_job(job, sizes, x, parameters, vector, face, dual);
  const Index numbers = job.points * job.shape.dim;
  job.distance = distance;
  job.upstream = reals_like(job.x, upstream, distance ? job.points : numbers, "upstream");
  job.x_gradient = reals_like(job.x, x_gradient, numbers, "x_gradient");
  view_operands(gradients, layout, job.points, job.gradients);
  if (job.points == 0) return;
  if (!job.points_only() && (face.is_none() || dual.is_none())) {
    throw py::value_error("this gradient needs the saved face and dual");
  }
  const py::gil_scoped_release unlocked;
  run_backward(job, placement_of(place));
}

}  // namespace

void bind_projections(py::module_& module) {
  module.def("forward", forward);
  module.def("backward", backward);
}

}  // namespace drpinn
