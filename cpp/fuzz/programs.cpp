// Draws programmes of every form for both engines. What is called solved must meet the optimality
// conditions, which are summed here from the given arrays.
#include <deque>

#include "fuzz/dice.hpp"
#include "programs/program.hpp"

namespace drpinn {
namespace {

using programs::Array;
using programs::Block;
using programs::Form;
using programs::Law;
using programs::Matrix;

class Drawn {
 public:
  explicit Drawn(unsigned seed) : dice(seed), is_hostile(dice.between(0, 4) == 0) {
    is_sparse_ = dice.between(0, 1) == 1;
    program.dim = is_sparse_ ? dice.between(20, 70) : dice.between(1, 14);
    program.points = dice.between(1, 11);
    program.threads = dice.between(1, 3);
    program.smoothing = dice.between(0, 5) == 0 ? 0.01 : 0;
    program.is_strict = dice.between(0, 7) == 0;
    program.p = keep(program.dim, [&] { return dice.numbers(program.dim, is_hostile); });
    draw_cost();
    if (dice.between(0, 3) > 0) add_block({Form::identity, program.dim, {}}, Law::hard);
    for (int count = dice.between(0, 3); count > 0; --count) {
      add_block(draw_matrix(dice.between(0, program.dim)), static_cast<Law>(dice.between(0, 3)));
    }
  }

  // For all the points or for each, in either dtype.
  template <class Draw>
  Array keep(Index width, Draw draw) {
    Array array{nullptr, true, !is_hostile && dice.between(0, 3) == 0, width,
                width > 0 && dice.between(0, 1) == 1 ? program.points : 1};
    Numbers& all = doubles_.emplace_back();
    for (Index row = 0; row < array.rows; ++row) {
      for (const double value : draw()) all.push_back(value);
    }
    all.shrink_to_fit();
    array.data = array.single
                     ? static_cast<void*>(singles_.emplace_back(all.begin(), all.end()).data())
                     : all.data();
    return array;
  }

  // A gradient for that array.
  Array zeros_like(Array array) {
    array.single = false;
    array.data = doubles_.emplace_back(array.rows * array.width).data();
    return array;
  }

  // Calls visit(row, column, value).
  template <class Visit>
  void for_each_entry(const Matrix& matrix, Index point, Visit visit) const {
    for (int j = 0; matrix.form == Form::identity && j < program.dim; ++j) visit(j, j, 1);
    for (Index e = 0; e < matrix.values.width; ++e) {
      const double value = matrix.values.at(point)[e];
      if (matrix.form == Form::sparse) visit(matrix.rows[e], matrix.columns[e], value);
      if (matrix.form == Form::dense) visit(e / program.dim, e % program.dim, value);
    }
  }

  Dice dice;
  const bool is_hostile;
  programs::Program program;

 private:
  Matrix draw_matrix(int height) {
    const int dim = program.dim;
    if (dice.between(0, 2) == 0 || height == 0) {
      const int gap = is_sparse_ ? 11 : 1;
      return {Form::dense, height, keep(Index{height} * dim, [&] {
                Numbers values = dice.numbers(Index{height} * dim, is_hostile);
                for (std::size_t e = 0; e < values.size(); ++e)
                  values[e] = e % gap == 0 ? values[e] : 0;
                return values;
              })};
    }
    const int count = dice.between(0, 3 * height);
    std::vector<Index>&rows = indices_.emplace_back(count), &columns = indices_.emplace_back(count);
    for (int e = 0; e < count; ++e)
      rows[e] = dice.between(0, height - 1), columns[e] = dice.between(0, dim - 1);
    return {Form::sparse, height, keep(count, [&] { return dice.numbers(count, is_hostile); }),
            rows.data(), columns.data()};
  }

  // A sum of squares of single variables and of pairs' sums, unless it is hostile.
  void draw_cost() {
    const int dim = program.dim, kind = dice.between(0, 3);
    program.Q = {kind == 0 ? Form::zero : Form::identity, dim, {}};
    if (kind < 2) return;
    if (is_hostile) return void(program.Q = draw_matrix(dim));
    const int squares = dice.between(1, 2 * dim);
    std::vector<Index>&rows = indices_.emplace_back(), &columns = indices_.emplace_back();
    for (int k = 0; k < squares; ++k) {
      const int i = dice.between(0, dim - 1), j = kind == 2 ? i : dice.between(0, dim - 1);
      rows.insert(rows.end(), {i, i, j, j}), columns.insert(columns.end(), {i, j, i, j});
    }
    const Array values = keep(4 * Index{squares}, [&] {
      Numbers all;
      for (int k = 0; k < squares; ++k) all.insert(all.end(), 4, dice.between(0, 3));
      return all;
    });
    program.Q = {Form::sparse, dim, values, rows.data(), columns.data()};
  }

  // Unless it is hostile or an equality, it holds the origin.
  void add_block(const Matrix& matrix, Law law) {
    const auto limits = [&](double sign) {
      const Index width = dice.between(0, 3) == 0 ? smaller(1, matrix.height) : matrix.height;
      return keep(width, [&] {
        Numbers values = dice.numbers(width, is_hostile);
        for (double& value : values) value = is_hostile ? value : sign * fabs(value);
        return values;
      });
    };
    Block block{matrix, law,         {}, limits(law == Law::equal ? 0.01 * dice.between(0, 1) : 1),
                {},     program.rows};
    const bool is_one_sided = law == Law::equal || (law == Law::hinge && program.smoothing > 0);
    if (!is_one_sided && dice.between(0, 3) > 0) block.lower = limits(-1);
    if (block.is_soft()) block.weight = limits(1);
    program.blocks.push_back(block);
    program.rows += matrix.height;
  }

  bool is_sparse_;
  std::deque<Numbers> doubles_;
  std::deque<std::vector<float>> singles_;
  std::deque<std::vector<Index>> indices_;
};

bool is_optimal(const Drawn& drawn, Index point, const double* y, const double* multipliers) {
  const programs::Program& program = drawn.program;
  const double size = 1 + max_abs(y, program.dim);
  const double forces = size + max_abs(multipliers, program.rows);
  Numbers gradient(program.dim);
  for (int j = 0; j < program.dim; ++j) gradient[j] = program.p.at(point)[j];
  drawn.for_each_entry(program.Q, point,
                       [&](Index i, Index j, double value) { gradient[i] += value * y[j]; });
  bool holds = true;
  for (const Block& block : program.blocks) {
    Numbers values(block.matrix.height);
    drawn.for_each_entry(block.matrix, point, [&](Index i, Index j, double value) {
      values[i] += value * y[j], gradient[j] += value * multipliers[block.first + i];
    });
    for (int row = 0; row < block.matrix.height && !block.is_soft(); ++row) {
      const double above = values[row] - block.uppers(point)[row],
                   below = block.lowers(point)[row] - values[row];
      const double force = multipliers[block.first + row];
      const double gap =
          force == 0 || program.smoothing > 0 ? 0 : -force * (force > 0 ? above : -below);
      holds = holds && larger(above, below) < 1e-5 * size && gap < 1e-5 * size * forces;
    }
  }
  return holds && max_abs(gradient.data(), program.dim) < 1e-8 * forces;
}

}  // namespace

bool fuzz_program(unsigned seed) {
  Drawn drawn(seed);
  const programs::Program& program = drawn.program;
  const Index points = program.points;
  Numbers y(points * program.dim), multipliers(points * program.rows), value(points);
  std::vector<programs::Side> face(points * program.rows + 1);
  std::vector<Index> status(points);
  const programs::Answers answers{y.data(), multipliers.data(), value.data(), face.data(),
                                  status.data()};
  programs::Start start;
  if (drawn.dice.between(0, 2) == 0) {
    const auto any = [&](Index width) {
      return drawn.keep(width, [&] { return drawn.dice.numbers(width, drawn.is_hostile); });
    };
    start.point = any(program.dim);
    for (const Block& block : program.blocks) {
      start.multipliers.push_back(seed % 2 == 0 ? any(block.matrix.height) : Array{});
    }
  }
  std::shared_ptr<programs::Kept> kept;
  programs::minimize(program, start, answers, &kept);
  bool any_solved = false;
  for (Index point = 0; point < points; ++point) {
    if (!answers.is_solved(point)) continue;
    any_solved = true;
    const double* own = y.data() + point * program.dim;
    require(all_finite(own, program.dim), "a solved programme's point is not finite", seed);
    require(drawn.is_hostile ||
                is_optimal(drawn, point, own, multipliers.data() + point * program.rows),
            "a solved programme is not optimal", seed);
  }
  const Numbers upstream = drawn.dice.numbers(points * (program.dim + program.rows), false);
  programs::PullBack job{answers,
                         upstream.data(),
                         seed % 3 == 0 ? upstream.data() : nullptr,
                         upstream.data(),
                         drawn.zeros_like(program.p),
                         drawn.zeros_like(program.Q.values),
                         {}};
  for (const Block& block : program.blocks) {
    job.blocks.push_back({drawn.zeros_like(block.matrix.values), drawn.zeros_like(block.lower),
                          drawn.zeros_like(block.upper), drawn.zeros_like(block.weight)});
  }
  programs::pull_back(program, job, drawn.dice.between(0, 1) == 1 ? kept.get() : nullptr);
  require(drawn.is_hostile || all_finite(job.p.doubles(0), job.p.rows * job.p.width),
          "a gradient is not finite", seed);
  return any_solved;
}

}  // namespace drpinn
