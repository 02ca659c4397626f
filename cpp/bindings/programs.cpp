// Bindings of the programme engines. python/drpinn_fast/ops/_native.pyi documents the arguments.
#include <pybind11/stl.h>

#include "bindings/tensor.hpp"
#include "programs/program.hpp"

namespace drpinn {
namespace {

using programs::Array;
using programs::Form;

// The points, the dimension, Q's form, and then each block's form, law and number of rows.
using Forms = std::vector<Index>;
constexpr std::size_t kHeader = 3, kBlockSizes = 3, kCostEntries = 4, kBlockEntries = 6;

// An entry is None, a tensor, or a tensor with the row that each point looks up. With
// `takes_number`, one number may stand for a whole row.
Array view_array(py::handle entry, Index width, Index points, bool takes_number = false) {
  Array array;
  if (entry.is_none()) return array;
  const bool looked_up = py::isinstance<py::tuple>(entry);
  const TensorView values(looked_up ? entry[py::int_(0)]
                                    : py::reinterpret_borrow<py::object>(entry));
  array.given = true, array.single = values.item_bytes == 4;
  array.width = takes_number && values.size == 1 ? 1 : width;
  array.rows = array.width == 0 ? 1 : values.size / array.width;
  array.data = values.checked(array.rows * array.width, array.single ? 4 : 8, "a parameter");
  if (looked_up) array.lookup = TensorView(entry[py::int_(1)]).as<Index>(points, "a lookup");
  if (!looked_up && array.rows != 1 && array.rows != points) {
    throw py::value_error("a parameter needs one row, or one for each point");
  }
  return array;
}

// Its values, and then the rows and the columns of a sparse one.
programs::Matrix view_matrix(const py::list& data, std::size_t first, Index form, Index height,
                             const programs::Program& program) {
  programs::Matrix matrix{static_cast<Form>(form), static_cast<int>(height), {}};
  Index width = height * program.dim;
  if (matrix.form == Form::sparse) {
    const TensorView rows(data[first + 1]);
    width = rows.size;
    matrix.rows = rows.as<Index>(width, "rows");
    matrix.columns = TensorView(data[first + 2]).as<Index>(width, "columns");
    int strays = 0;
    for (Index e = 0; e < width; ++e) {
      strays |= static_cast<int>(static_cast<std::uint64_t>(matrix.rows[e]) >=
                                 static_cast<std::uint64_t>(height)) |
                static_cast<int>(static_cast<std::uint64_t>(matrix.columns[e]) >=
                                 static_cast<std::uint64_t>(program.dim));
    }
    if (strays != 0) throw py::value_error("a Sparse matrix has an index outside its shape");
  }
  matrix.values = view_array(data[first], width, program.points);
  const bool has_values = matrix.form == Form::dense || matrix.form == Form::sparse;
  if (form < 0 || form > static_cast<Index>(Form::sparse) || has_values != matrix.values.given ||
      (matrix.form == Form::identity && height != program.dim)) {
    throw py::value_error("a matrix does not match its form");
  }
  return matrix;
}

programs::Program view_program(const Forms& sizes, double smoothing, int threads,
                               const py::list& data) {
  const std::size_t blocks = (sizes.size() - kHeader) / kBlockSizes;
  if (sizes.size() < kHeader || data.size() != kCostEntries + kBlockEntries * blocks) {
    throw py::value_error("the sizes do not match the data");
  }
  programs::Program program;
  program.points = sizes[0], program.dim = static_cast<int>(sizes[1]);
  program.smoothing = smoothing, program.threads = larger(1, threads);
  program.p = view_array(data[0], program.dim, program.points);
  program.Q = view_matrix(data, 1, sizes[2], program.dim, program);
  program.blocks.reserve(blocks);
  for (std::size_t number = 0; number < blocks; ++number) {
    const Index* own = &sizes[kHeader + kBlockSizes * number];
    const std::size_t first = kCostEntries + kBlockEntries * number;
    const auto limits = [&](std::size_t k) {
      return view_array(data[first + k], own[2], program.points, true);
    };
    program.blocks.push_back({view_matrix(data, first, own[0], own[2], program),
                              static_cast<programs::Law>(own[1]), limits(3), limits(4), limits(5),
                              program.rows});
    program.rows += static_cast<int>(own[2]);
    const programs::Block& block = program.blocks.back();
    if (own[1] < 0 || own[1] > static_cast<Index>(programs::Law::equal) ||
        block.is_soft() != block.weight.given) {
      throw py::value_error("a block does not match its law");
    }
  }
  return program;
}

programs::Answers view_answers(const programs::Program& program, const py::tuple& tensors) {
  const Index points = program.points;
  return {TensorView(tensors[0]).as<double>(points * program.dim, "point"),
          TensorView(tensors[1]).as<double>(points * program.rows, "multipliers"),
          TensorView(tensors[2]).as<double>(points, "value"),
          TensorView(tensors[3]).as<programs::Side>(points * program.rows, "face"),
          TensorView(tensors[4]).as<Index>(points, "status")};
}

template <class Run>
py::object reporting(const programs::Program& program, Run run) {
  programs::Trouble trouble;
  if (program.points > 0) {
    const py::gil_scoped_release unlocked;
    trouble = run();
  }
  if (!trouble.occurred()) return py::none();
  return py::make_tuple(trouble.point, static_cast<int>(trouble.verdict.status),
                        static_cast<int>(trouble.verdict.cause));
}

using Held = std::shared_ptr<programs::Kept>;

const programs::Kept* kept_of(const py::object& capsule) {
  return capsule.is_none() ? nullptr : py::capsule(capsule).get_pointer<Held>()->get();
}

py::tuple minimize(const Forms& sizes, double smoothing, int threads, const py::list& data,
                   bool is_strict, bool is_coarse, const py::list& earlier,
                   const py::tuple& results) {
  programs::Program program = view_program(sizes, smoothing, threads, data);
  program.is_strict = is_strict, program.is_coarse = is_coarse;
  programs::Start start;
  if (!earlier.empty()) {
    start.point = view_array(earlier[0], program.dim, program.points);
    for (const programs::Block& block : program.blocks) {
      start.multipliers.push_back(
          view_array(earlier[start.multipliers.size() + 1], block.matrix.height, program.points));
    }
  }
  const programs::Answers answers = view_answers(program, results);
  Held kept;
  const bool keeps = !results[3].is_none();
  const py::object trouble = reporting(program, [&] {
    return programs::minimize(program, start, answers, keeps ? &kept : nullptr);
  });
  if (!kept) return py::make_tuple(trouble, py::none());
  return py::make_tuple(trouble, py::capsule(new Held(std::move(kept)),
                                             [](void* held) { delete static_cast<Held*>(held); }));
}

// The share of a dense matrix's entries that are not zero, from a sample.
double density(py::handle matrix) {
  const TensorView view(matrix);
  const programs::Numbers values{view.checked(view.size, view.item_bytes == 4 ? 4 : 8, "a matrix"),
                                 view.item_bytes == 4};
  const Index count = smaller<Index>(view.size, 256);
  Index filled = 0;
  for (Index k = 0; k < count; ++k) {
    // Steps of the golden ratio fall into no pattern's stripes.
    const double place = static_cast<double>(k) * 0.6180339887498949;
    filled += static_cast<Index>(
        values[static_cast<Index>((place - floor(place)) * static_cast<double>(view.size))] != 0);
  }
  return count == 0 ? 0 : static_cast<double>(filled) / static_cast<double>(count);
}

py::object solve_faces(const Forms& sizes, double smoothing, int threads, const py::list& data,
                       const py::tuple& results, const py::object& kept, py::handle right,
                       py::handle unknowns, bool needs_unique_point,
                       bool needs_unique_multipliers) {
  const programs::Program program = view_program(sizes, smoothing, threads, data);
  const Index numbers = program.points * (program.dim + program.rows);
  const programs::FaceSolve job{view_answers(program, results),
                                TensorView(right).as<double>(numbers, "right"),
                                TensorView(unknowns).as<double>(numbers, "unknowns"),
                                needs_unique_point, needs_unique_multipliers};
  const programs::Kept* factors = kept_of(kept);
  return reporting(program, [&] { return programs::solve_faces(program, job, factors); });
}

py::object pull_back(const Forms& sizes, double smoothing, int threads, const py::list& data,
                     const py::tuple& results, const py::object& kept, const py::tuple& upstream,
                     const py::list& gradients) {
  const programs::Program program = view_program(sizes, smoothing, threads, data);
  const Index points = program.points;
  const auto target = [&](std::size_t place, Index width, bool takes_number) {
    const Array array = view_array(gradients[place], width, points, takes_number);
    if (array.single) throw py::value_error("a gradient must be float64");
    return array;
  };
  programs::PullBack job{view_answers(program, results),
                         TensorView(upstream[0]).as<double>(points * program.dim, "upstream"),
                         TensorView(upstream[1]).as<double>(points * program.rows, "upstream"),
                         TensorView(upstream[2]).as<double>(points, "upstream"),
                         target(0, program.dim, false),
                         target(1, program.Q.values.width, false),
                         {}};
  for (const programs::Block& block : program.blocks) {
    const std::size_t first = kCostEntries + kBlockEntries * job.blocks.size();
    const auto limits = [&](std::size_t k) { return target(first + k, block.matrix.height, true); };
    job.blocks.push_back(
        {target(first, block.matrix.values.width, false), limits(3), limits(4), limits(5)});
  }
  const programs::Kept* factors = kept_of(kept);
  return reporting(program, [&] { return programs::pull_back(program, job, factors); });
}

}  // namespace

void bind_programs(py::module_& module) {
  module.def("minimize", minimize);
  module.def("density", density);
  module.def("solve_program_faces", solve_faces);
  module.def("pull_back_program", pull_back);
}

}  // namespace drpinn
