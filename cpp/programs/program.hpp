// A batch of convex quadratic programmes, as the caller gave it:
//
//   least ½ y'Qy + p'y, with lower <= M y <= upper for each block of rows.
//
// A soft block may be violated, at the cost of weight · violation^power for each row.
#pragma once

#include <memory>
#include <vector>

#include "kernels/vectors.hpp"

namespace drpinn::programs {

// `dr.Outcome` has the same order.
enum class Status : std::uint8_t { solved, empty, unbounded, invalid, inaccurate };

// Why a programme is invalid, or has no derivative. ops/programs/faults.py words these in order.
enum class Cause : std::uint8_t {
  none,
  linear_cost,
  quadratic_cost,
  indefinite,
  matrix,
  limit,
  weight,
  answer_not_unique,
  multipliers_not_unique,
  ill_conditioned,
};

struct Verdict {
  Status status = Status::solved;
  Cause cause = Cause::none;
  bool solved() const { return status == Status::solved; }
  static Verdict invalid(Cause cause) { return {Status::invalid, cause}; }
};

// One point's numbers, in either dtype. With no step, one number stands for all.
struct Numbers {
  const void* data = nullptr;
  bool single = false;
  Index step = 1;

  double operator[](Index i) const {
    return single ? static_cast<const float*>(data)[i * step]
                  : static_cast<const double*>(data)[i * step];
  }
  // Calls `use` with a typed pointer, so that its loops vectorise.
  template <class Use>
  void typed(Use use) const {
    single ? use(static_cast<const float*>(data)) : use(static_cast<const double*>(data));
  }
};

// A tensor with one row for all the points, one for each, or a table that they look up.
struct Array {
  void* data = nullptr;
  bool given = false, single = false;
  Index width = 0, rows = 1;
  const Index* lookup = nullptr;

  bool shared() const { return rows == 1; }
  Index item_bytes() const { return single ? 4 : 8; }
  Index first(Index point) const { return width * (shared() ? 0 : lookup ? lookup[point] : point); }
  Numbers at(Index point) const {
    return {static_cast<const std::byte*>(data) + first(point) * item_bytes(), single, width > 1};
  }
  Numbers at(Index point, const double& absent) const {
    return given ? at(point) : Numbers{&absent, false, 0};
  }
  double* doubles(Index point) const { return static_cast<double*>(data) + first(point); }
};

enum class Form : std::uint8_t { zero, identity, dense, sparse };

struct Matrix {
  Form form = Form::zero;
  int height = 0;
  Array values;
  const Index *rows = nullptr, *columns = nullptr;  // of each value, in the sparse form
};

// An equality has only `upper`. A hinge is soft with power 1, and a spring with power 2.
enum class Law : std::uint8_t { hard, hinge, spring, equal };

struct Block {
  Matrix matrix;
  Law law = Law::hard;
  Array lower, upper, weight;
  int first = 0;  // of its rows, among those of all the blocks

  bool is_soft() const { return law == Law::hinge || law == Law::spring; }
  bool has_shared_limits() const { return lower.shared() && upper.shared() && weight.shared(); }
  Numbers lowers(Index point) const {
    static constexpr double kNone = -kInfinity;
    return law == Law::equal ? upper.at(point) : lower.at(point, kNone);
  }
  Numbers uppers(Index point) const {
    static constexpr double kNone = kInfinity;
    return upper.at(point, kNone);
  }
};

struct Program {
  int dim = 0, rows = 0;
  Index points = 0;
  Array p;
  Matrix Q;
  std::vector<Block> blocks;
  double smoothing = 0;
  // The projection kernels stand by, so only what is exact but for rounding counts as solved.
  bool is_strict = false;
  bool is_coarse = false;   // some rows were float32 before they came here
  bool clips_masks = true;  // see instance.hpp
  int threads = 1;

  // By how much of their own terms the rows may have to give way, for their rounding alone.
  double leniency() const {
    bool single = is_coarse;
    for (const Block& block : blocks) {
      single = single || block.matrix.values.single || block.lower.single || block.upper.single;
    }
    return 4 * (single ? FLT_EPSILON : kEpsilon);
  }
};

// Where a row stands. A held one is at a limit, and a soft one beyond it has a known multiplier.
// The sign is that of the multiplier.
using Side = std::int8_t;
constexpr Side kFree = 0, kHeld = 1, kBeyond = 2;

// The answers, with a row for each point.
struct Answers {
  double *point = nullptr, *multipliers = nullptr, *value = nullptr;
  Side* face = nullptr;  // null unless derivatives are wanted
  Index* status = nullptr;

  bool is_solved(Index point) const { return status[point] == static_cast<Index>(Status::solved); }
};

// An earlier answer. A block whose multipliers are not given is judged by the point.
struct Start {
  Array point;
  std::vector<Array> multipliers;
};

struct Trouble {
  Index point = -1;  // the first
  Verdict verdict;
  bool occurred() const { return point >= 0; }
  void note(Index at, Verdict what) {
    if (!what.solved() && (point < 0 || at < point)) point = at, verdict = what;
  }
  void note(const Trouble& other) { note(other.point, other.verdict); }
};

// The factors of the answers' faces, which the backward pass uses again.
class Kept;

Trouble minimize(const Program& program, const Start& start, const Answers& answers,
                 std::shared_ptr<Kept>* kept);

// Solves the optimality conditions, linearised on each answer's face, for the changes of the point
// and of the held rows' multipliers. `right` and `unknowns` are (points, dim + rows).
struct FaceSolve {
  Answers answers;
  const double* right = nullptr;
  double* unknowns = nullptr;
  // Whether it is a fault to ask how a free part of those moves. If not, that part is left out.
  bool needs_unique_point = true, needs_unique_multipliers = false;
};
Trouble solve_faces(const Program& program, const FaceSolve& job, const Kept* kept);

// The gradients that are wanted, shaped like the programme's own arrays, in float64 and zero.
struct BlockGradients {
  Array matrix, lower, upper, weight;
};
struct PullBack {
  Answers answers;
  const double *point = nullptr, *multipliers = nullptr, *value = nullptr;  // upstream, or null
  Array p, Q;
  std::vector<BlockGradients> blocks;
};
Trouble pull_back(const Program& program, const PullBack& job, const Kept* kept);

}  // namespace drpinn::programs
