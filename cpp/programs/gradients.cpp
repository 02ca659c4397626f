// The backward pass, by the implicit function theorem. With F(y, λ; θ) = 0 the optimality
// conditions on the face, and v the solution of their linearisation for the upstream gradient, that
// of θ is -v' ∂F/∂θ. The value's is the Lagrangian's own, which needs no solve unless it is
// smoothed.
#include "cpu/drivers/parallel.hpp"
#include "programs/entries.hpp"
#include "programs/row_law.hpp"

namespace drpinn::programs {
namespace {

class Backward {
 public:
  Backward(const Program& program, const PullBack& job)
      : program_(program), job_(job), answers_(job.answers), width_(program.dim + program.rows) {
    for (const Block& block : program.blocks) {
      entries_.emplace_back(block.is_soft() ? block.matrix : Matrix{}, program.dim, Occupancy{});
    }
  }

  Trouble solve(const Kept* kept) {
    const Index numbers = program_.points * width_;
    adjoints_.reset(new double[numbers]);
    const bool is_smoothed = job_.value && program_.smoothing > 0;
    if (!job_.point && !job_.multipliers && !is_smoothed)
      return fill(adjoints_.get(), 0.0, numbers), Trouble{};
    const std::unique_ptr<double[]> right(new double[numbers]);
    for (Index point = 0; point < program_.points; ++point) {
      double* out = &right[point * width_];
      const auto take = [&](const double* upstream, int count) {
        upstream ? copy(upstream + point * count, out, count) : fill(out, 0.0, count);
        out += count;
      };
      take(job_.point, program_.dim);
      take(job_.multipliers, program_.rows);
      if (is_smoothed && answers_.is_solved(point)) add_barrier(at(point), out - program_.rows);
    }
    const FaceSolve solve{answers_, right.get(), adjoints_.get(), true,
                          job_.multipliers != nullptr};
    return solve_faces(program_, solve, kept);
  }

  void credit_cost() const {
    if (job_.p.given) {
      for_each_share(job_.p, program_.dim, 1,
                     [&](const Point& at, double* out, int first, int last) {
                       for (int j = first; j < last; ++j) out[j] += at.gain * at.y[j] - at.v[j];
                     });
    }
    if (!job_.Q.given) return;
    credit_entries(program_.Q, job_.Q, [&](const Point& at, Index row) {
      return Outer{-at.y[row] / 2, (at.gain * at.y[row] - at.v[row]) / 2};
    });
  }

  void credit_block(const Block& block, const BlockGradients& wanted) const {
    const int first_row = block.first;
    if (wanted.matrix.given) {
      credit_entries(block.matrix, wanted.matrix, [&](const Point& at, Index row) {
        return Outer{-at.multipliers[first_row + row], -at.pull(first_row + row)};
      });
    }
    for (const bool is_upper : {false, true}) {
      const Array& gradient = is_upper ? wanted.upper : wanted.lower;
      if (!gradient.given) continue;
      for_each_row(block, gradient, [&](const Point& at, int row, Side side) {
        const bool is_own = (side > 0 || block.law == Law::equal) == is_upper;
        if (program_.smoothing == 0) return is_own ? at.pull(first_row + row) : 0;
        const RowSlopes slopes = slopes_of(block, at, row, side);
        const double price = penalty(block, at, row).slope;
        const double moved = at.pull(first_row + row) + at.gain * price;
        return moved * (is_upper ? slopes.upper : slopes.lower) -
               ((price > 0) == is_upper ? at.gain * price : 0);
      });
    }
    if (!wanted.weight.given) return;
    for_each_row(block, wanted.weight, [&](const Point& at, int row, Side side) {
      return by_weight(block, at, row, side);
    });
  }

 private:
  struct Point {
    Index number;
    const double *y, *multipliers;
    const double *v, *adjoints;  // for the point, and for the multipliers
    const Side* face;
    double gain;  // the value's upstream gradient

    // The gradient in a limit that moves this row.
    double pull(Index row) const { return adjoints[row] - gain * multipliers[row]; }
  };

  // A row of a matrix's gradient is this combination of v and y.
  struct Outer {
    double of_v, of_y;
  };

  Point at(Index point) const {
    const double* v = &adjoints_[point * width_];
    return {point,
            answers_.point + point * program_.dim,
            answers_.multipliers + point * program_.rows,
            v,
            v + program_.dim,
            answers_.face + point * program_.rows,
            job_.value ? job_.value[point] : 0};
  }

  // Threads share the points, or the items if points add into one row. So the order of each sum is
  // that of the points, whatever the threads.
  template <class Credit>
  void for_each_share(const Array& gradient, Index items, double item_cost, Credit credit) const {
    const auto visit = [&](Index begin, Index end, Index first, Index last) {
      for (Index point = begin; point < end; ++point) {
        if (!answers_.is_solved(point)) continue;
        credit(at(point), gradient.doubles(point), static_cast<int>(first), static_cast<int>(last));
      }
    };
    const Index points = program_.points;
    if (!gradient.shared() && !gradient.lookup) {
      share(Chunks::of(points, item_cost * static_cast<double>(items)), program_.threads,
            [&](Chunk chunk) { visit(chunk.begin, chunk.end, 0, items); });
    } else {
      const Index most = gradient.width == 1 ? 1 : program_.threads;
      share(Chunks::of(items, item_cost * static_cast<double>(points), most), program_.threads,
            [&](Chunk chunk) { visit(0, points, chunk.begin, chunk.end); });
    }
  }

  template <class Weights>
  void credit_entries(const Matrix& matrix, const Array& gradient, Weights weights) const {
    const int dim = program_.dim;
    if (gradient.width == 0) return;
    if (matrix.form == Form::sparse) {
      return for_each_share(
          gradient, gradient.width, 1, [&](const Point& at, double* out, int first, int last) {
            for (int e = first; e < last; ++e) {
              const Outer outer = weights(at, matrix.rows[e]);
              out[e] += outer.of_v * at.v[matrix.columns[e]] + outer.of_y * at.y[matrix.columns[e]];
            }
          });
    }
    for_each_share(gradient, matrix.height, 0.2 * dim,
                   [&](const Point& at, double* out, int first, int last) {
                     for (int row = first; row < last; ++row) {
                       const Outer outer = weights(at, row);
                       if (outer.of_v == 0 && outer.of_y == 0) continue;
                       double* __restrict entries = out + Index{row} * dim;
                       for (int j = 0; j < dim; ++j)
                         entries[j] += outer.of_v * at.v[j] + outer.of_y * at.y[j];
                     }
                   });
  }

  template <class Gradient>
  void for_each_row(const Block& block, const Array& gradient, Gradient of) const {
    if (block.matrix.height == 0) return;
    const int step = static_cast<int>(gradient.width > 1);
    for_each_share(gradient, block.matrix.height, 2,
                   [&](const Point& at, double* out, int first, int last) {
                     for (int row = first; row < last; ++row) {
                       const Side side = at.face[block.first + row];
                       if (side != kFree) out[Index{row} * step] += of(at, row, side);
                     }
                   });
  }

  RowSlopes slopes_of(const Block& block, const Point& at, int row, Side side) const {
    if (abs(side) == kBeyond) return {};
    return GivenRow(block, at.number, row)
        .slopes(side, at.multipliers[block.first + row], program_.smoothing);
  }

  double times(const Block& block, const Point& at, int row, const double* v) const {
    return entries_[&block - program_.blocks.data()].times(block.matrix, at.number, row, v);
  }

  // A soft row's cost for a unit of weight, that cost's slope in the row's value, and the slope
  // with the weight.
  struct Penalty {
    double violation = 0, rate = 0, slope = 0;
  };

  Penalty penalty(const Block& block, const Point& at, int row) const {
    if (!block.is_soft()) return {};
    const GivenRow given(block, at.number, row);
    const double excess = given.excess(times(block, at, row, at.y));
    if (block.law == Law::spring) return {excess * excess, 2 * excess, 2 * excess * given.weight};
    const double sign = excess == 0 ? 0 : copysign(1, excess);
    return {fabs(excess), sign, sign * given.weight};
  }

  // The value leaves the barrier out, so it also moves with each multiplier.
  void add_barrier(const Point& at, double* upstream) const {
    for (const Block& block : program_.blocks) {
      for (int row = 0; row < block.matrix.height; ++row) {
        const int given = block.first + row;
        if (abs(at.face[given]) != kHeld) continue;
        upstream[given] += at.gain * (penalty(block, at, row).slope - at.multipliers[given]) *
                           slopes_of(block, at, row, at.face[given]).compliance;
      }
    }
  }

  double by_weight(const Block& block, const Point& at, int row, Side side) const {
    const int given = block.first + row;
    const Penalty cost = penalty(block, at, row);
    if (abs(side) == kHeld) {
      const double moved = at.pull(given) + at.gain * cost.slope;
      return moved * slopes_of(block, at, row, side).weight + at.gain * cost.violation;
    }
    const double upstream =
        job_.multipliers ? job_.multipliers[at.number * program_.rows + given] : 0;
    const double rate = block.law == Law::hinge ? copysign(1, side) : cost.rate;
    return rate * (upstream - times(block, at, row, at.v)) + at.gain * cost.violation;
  }

  const Program& program_;
  const PullBack& job_;
  const Answers& answers_;
  const int width_;
  std::unique_ptr<double[]> adjoints_;
  std::vector<Entries> entries_;  // of the soft blocks
};

}  // namespace

Trouble pull_back(const Program& program, const PullBack& job, const Kept* kept) {
  Backward backward(program, job);
  if (const Trouble trouble = backward.solve(kept); trouble.occurred()) return trouble;
  backward.credit_cost();
  for (std::size_t number = 0; number < program.blocks.size(); ++number) {
    backward.credit_block(program.blocks[number], job.blocks[number]);
  }
  return {};
}

}  // namespace drpinn::programs
