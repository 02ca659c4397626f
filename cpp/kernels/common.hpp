// What every kernel shares. A kernel is a class that handles one point at a time:
//
//   static Layout layout(Shape)     sizes of its parameters and of what it saves
//   Kernel(Shape, Arena&)           takes its scratch memory
//   Outcome bind(Parameters)        checks one set and prepares it
//   Outcome project(x, y, State)    projects onto the bound set
//   pull_back(...)                  adds the parameters' gradients, and writes the point's
//   pull_back_distance(...)         the same for the squared distance, parameters only
//
// Kernels compute in double whatever the tensors hold, so float32 is rounded once, at the end.
#pragma once

#include <cfloat>
#include <cmath>
#include <cstddef>
#include <cstdint>

#include "kernels/compiler.hpp"

namespace drpinn {

using Index = std::int64_t;

constexpr int kDynamic = 0;  // in place of a compile-time dimension
constexpr int kMaxParameters = 15;
constexpr double kEpsilon = DBL_EPSILON;
constexpr double kPi = 3.14159265358979323846;
constexpr double kInfinity = HUGE_VAL;
// A relative quantity under this is taken for the rounding error of a few inner products.
constexpr double kNoise = 64 * kEpsilon;

// What a point gets where its set is empty: a fault, a NaN row, or the least violation.
enum class OnEmpty : std::uint8_t { fail, nan, relax };

struct Shape {
  int dim;
  int count;  // vertices, inequalities or generators; 0 for the other sets
  // The rest is for intersections: the number of equalities, and which other parts are there.
  int equalities = 0;
  int second_count = 0, second_equalities = 0;  // how many of each are in the second block
  int roundings = 0;                            // numbers in that parameter
  bool bounded = false, metric = false, round = false, rotated = false;
  bool relaxes = false;  // there is room to save how an empty set was relaxed
  bool single = false;   // the caller's numbers were float32
  unsigned narrow = 0;   // a bit for each parameter whose rows still are
};

struct Layout {
  Index parameter[kMaxParameters];  // numbers in one set's parameter
  int face;                         // integers saved for each point
  int dual;                         // doubles saved for each point
  double cost;                      // rough nanoseconds a point, to decide on threads
};

// ops/faults.py words these, in this order.
enum class Fault : std::uint8_t {
  none,
  not_finite,
  negative,
  bad_bounds,
  not_orthogonal,
  empty,
  unbounded,
  not_definite,
  flat,
  hard_parts_empty,
  no_convergence,
  inaccurate,
  no_answer  // never reported: the point gets a NaN row
};

struct Outcome {
  Fault fault = Fault::none;
  int parameter = 0;
  DR_FN bool failed() const { return fault != Fault::none; }
};

// How many parameters a kernel reads; whether its points may hold -infinity, as masks do; and
// whether it has `solve_face`, the linear system from which higher derivatives are built.
template <class Kernel>
constexpr int kParametersOf = 4;
template <class Kernel>
constexpr bool kTakesMasks = false;
template <class Kernel>
constexpr bool kSolvesFaces = false;

using Parameters = const double* const*;  // one set; an absent parameter is null
using Gradients = double* const*;         // null where no gradient is wanted

// What `project` saves for the derivative rules. `face` is null when nothing is wanted.
struct State {
  int* face;
  double* dual;
};

struct Saved {
  const double* x;
  const double* y;
  const double* residual;  // x - y
  const int* face;
  const double* dual;
};

// Which optimality conditions `solve_face` linearises.
enum class System : std::uint8_t { none, projection, relaxation };

// Hands out slices of a caller's buffer. Without a buffer it only measures.
class Arena {
 public:
  static constexpr std::size_t kAlignment = 64;

  DR_FN explicit Arena(std::byte* base = nullptr) : base_(base) {}

  template <class T>
  DR_FN T* take(Index count) {
    T* slice = base_ ? reinterpret_cast<T*>(base_ + used_) : nullptr;
    used_ += (count * sizeof(T) + kAlignment - 1) / kAlignment * kAlignment;
    return slice;
  }
  DR_FN std::size_t used() const { return used_; }

 private:
  std::byte* base_;
  std::size_t used_ = 0;
};

// Inline storage when the size is known at compile time, a slice of the arena otherwise.
template <class T, int Size>
class Buffer {
 public:
  DR_FN Buffer(Arena& /*arena*/, Index /*size*/) {}
  DR_FN operator T*() { return values_; }
  DR_FN operator const T*() const { return values_; }

 private:
  T values_[Size]{};
};

template <class T>
class Buffer<T, kDynamic> {
 public:
  DR_FN Buffer(Arena& arena, Index size) : values_(arena.take<T>(size)) {}
  DR_FN operator T*() { return values_; }
  DR_FN operator const T*() const { return values_; }

 private:
  T* values_;
};

template <int D>
struct Dimension {
  int value;
  DR_FN operator int() const { return D == kDynamic ? value : D; }
};

template <int D>
constexpr int kOneMore = D == kDynamic ? kDynamic : D + 1;

template <class T>
struct Type {
  using type = T;
};

// Small dimensions get code of fixed size.
template <template <int> class Kernel, class Visitor>
auto with_dimension([[maybe_unused]] int dim, Visitor visit) {
#ifndef DR_COMPACT  // a build for CPUs that few still have, which keeps the install short
  switch (dim) {
    case 2: return visit(Type<Kernel<2>>{});
    case 3: return visit(Type<Kernel<3>>{});
    case 4: return visit(Type<Kernel<4>>{});
    case 8: return visit(Type<Kernel<8>>{});
    default: break;
  }
#endif
  return visit(Type<Kernel<kDynamic>>{});
}

}  // namespace drpinn
