// The equilibrated matrix K = [Q A'; A 0] of a group, and the factor of K plus a diagonal.
#pragma once

#include "conic/equilibration.hpp"
#include "conic/ldl.hpp"
#include "programs/tolerances.hpp"

namespace drpinn::conic {

using programs::Cause;

// On the diagonal it pins an unknown, far beyond any true entry and far from overflow.
constexpr double kRigid = 0x1p150;

template <class T>
struct KktValues {
  Buffer<T> entries, scale;
  T cost_scale{};
  T curvature{};                            // the largest on Q's diagonal
  T concavity{};                            // a multiple of the identity that makes Q semidefinite
  bool has_independent_equalities = false;  // known only of shared values
  Cause causes[kWidth<T>] = {};

  explicit KktValues(const Assembly* assembly)
      : entries(assembly ? assembly->values() : 0), scale(assembly ? assembly->nodes : 0) {}
};

template <class T>
class KktSystem {
 public:
  // Without `shared` values each lane has its own.
  KktSystem(const Assembly* assembly, const KktValues<double>* shared)
      : a_(*assembly),
        shared_(shared),
        own_(shared ? nullptr : assembly),
        ldl_(*a_.symbolic, shared != nullptr) {
    if (shared) ldl_.bind(static_cast<const double*>(shared->entries.data()));
  }

  // `work` and `more_work` are scratch over the nodes.
  void load(const programs::Program& program, const Index* points, T* work, T* more_work) {
    if (shared_) return;
    fill(own_.entries.data(), T{}, a_.values());
    fill(own_.causes, Cause::none, kWidth<T>);
    add(program.Q, a_.diagonal, points, 1, Cause::quadratic_cost);
    add(program.Q, a_.beside, points, 0.5, Cause::quadratic_cost);
    for (std::size_t block = 0; block < a_.rows.size(); ++block) {
      add(program.blocks[block].matrix, a_.rows[block], points, 1, Cause::matrix);
    }
    own_.cost_scale =
        Equilibration<T>(a_, own_.entries.data(), own_.scale.data(), work, more_work).run();
    ldl_.bind(own_.entries.data());
    own_.curvature = T{};
    for (int j = 0; j < a_.dim; ++j) own_.curvature = larger(own_.curvature, curvature(j));
    T shift = check_convexity(work, more_work);
    // A singular Q that was rounded to float32 is made semidefinite again, within that rounding.
    for_each_lane(bits_of(greater(shift, T{})), [&](int lane) {
      if (!was_float32(program.Q.values, points[lane])) lane_of(shift, lane) = 0;
    });
    if (!any(greater(shift, T{}))) return;
    for (int j = 0; j < a_.dim; ++j) own_.entries[a_.pattern.entries() + j] *= 1 + 1.5 * shift;
    own_.concavity = where(unless(greater(shift, T{})), own_.concavity);
    ldl_.bind(own_.entries.data());
  }

  // The rows of another system, with `times` its Q plus `ridge` times the identity.
  void derive(const KktSystem& other, T times, T ridge) {
    const int cost_entries = a_.pattern.start[a_.dim], entries = a_.pattern.entries();
    T* values = own_.entries.data();
    other.with_values([&](const auto* given) {
      for (int e = 0; e < a_.values(); ++e) values[e] = given[e] - T{};
    });
    for (int e = 0; e < cost_entries; ++e) values[e] *= times;
    for (int j = 0; j < a_.dim; ++j) values[entries + j] = times * values[entries + j] + ridge;
    ldl_.bind(values);
    own_.curvature = ridge;  // the scale that matters, since the rest is a penalty
    own_.concavity = T{};
  }

  T scale(int node) const { return shared_ ? all<T>(shared_->scale[node]) : own_.scale[node]; }
  T cost_scale() const { return shared_ ? all<T>(shared_->cost_scale) : own_.cost_scale; }
  T curvature() const { return shared_ ? all<T>(shared_->curvature) : own_.curvature; }
  T concavity() const { return shared_ ? all<T>(shared_->concavity) : own_.concavity; }
  T curvature(int j) const {
    const int slot = a_.pattern.entries() + j;
    return shared_ ? all<T>(shared_->entries[slot]) : own_.entries[slot];
  }
  Cause cause(int lane) const { return shared_ ? shared_->causes[0] : own_.causes[lane]; }
  bool has_independent_equalities() const { return shared_ && shared_->has_independent_equalities; }
  KktValues<T> release_values() { return std::move(own_); }

  struct Quadratic {
    T size, form;  // of Q y: its largest entry, and its product with y
  };

  // out = K w
  Quadratic multiply(const T* w, T* out) const {
    Quadratic whole{};
    with_values([&](const auto* values) {
      Quadratic quadratic{};
      const bool is_diagonal = a_.pattern.start[a_.dim] == 0;
      const auto* diagonal = values + a_.pattern.entries();
      if (!is_diagonal) multiply_rows<false>(values, 0, a_.dim, w, out);
      for (int j = 0, dim = a_.dim; j < dim; ++j) {
        if (is_diagonal) out[j] = diagonal[j] * w[j];
        quadratic.size = larger(quadratic.size, magnitude(out[j]));
        quadratic.form += out[j] * w[j];
      }
      multiply_rows<false>(values, a_.dim, a_.nodes, w, out);
      whole = quadratic;
    });
    return whole;
  }

  T quadratic_form(const T* y, T* work) const {
    with_values([&](const auto* values) { multiply_rows<false>(values, 0, a_.dim, y, work); });
    T form{};
    for (int j = 0; j < a_.dim; ++j) form += work[j] * y[j];
    return form;
  }

  // out = |K| |w|
  void sum_terms(const T* w, T* out) const {
    with_values([&](const auto* values) { multiply_rows<true>(values, 0, a_.nodes, w, out); });
  }

  // The diagonal holds at least `positive` for the variables and at most -`negative` for the rows.
  // Returns the lanes in which rounding has spoiled a pivot.
  LaneSet factor(const T* diagonal, T positive, T negative) {
    LaneSet spoiled = 0;
    with_values(
        [&](const auto* values) { spoiled = ldl_.factor(values, diagonal, positive, negative); });
    return spoiled;
  }

  void solve(T* x) const { shared_ ? ldl_.template solve<double>(x) : ldl_.template solve<T>(x); }

  Index bytes() const { return bytes_of(own_.entries, own_.scale) + ldl_.bytes(); }

 private:
  template <class Use>
  void with_values(Use use) const {
    shared_ ? use(static_cast<const double*>(shared_->entries.data()))
            : use(static_cast<const T*>(own_.entries.data()));
  }

  template <bool Absolute, class V>
  DR_OUTLINED void multiply_rows(const V* values, int first, int last, const T* __restrict w,
                                 T* __restrict out) const {
    const int* start = a_.pattern.start.data();
    const int* column = a_.pattern.column.data();
    const V* diagonal = values + a_.pattern.entries();
    const auto seen = [](auto v) DR_INLINED { return Absolute ? magnitude(v) : v; };
    const int dim = a_.dim;
    for (int i = first; i < last; ++i) {
      const T own = seen(w[i]);
      T sums[2] = {seen(diagonal[smaller(i, dim)]) * own, T{}};
      const auto take = [&](int e, T& sum) DR_INLINED {
        const V value = seen(values[e]);
        sum += value * seen(w[column[e]]);
        out[column[e]] += value * own;
      };
      int e = start[i];
      const int end = start[i + 1];
      for (; e + 1 < end; e += 2) take(e, sums[0]), take(e + 1, sums[1]);
      if (e < end) take(e, sums[0]);
      out[i] = sums[0] + sums[1];
    }
  }

  static bool was_float32(const programs::Array& values, Index point) {
    const programs::Numbers numbers = values.at(point);
    for (Index e = 0; e < values.width; ++e) {
      if (fabs(numbers[e]) > FLT_MAX || static_cast<float>(numbers[e]) != numbers[e]) return false;
    }
    return true;
  }

  void blame(LaneSet lanes, Cause cause) {
    for_each_lane(lanes, [&](int lane) {
      if (own_.causes[lane] == Cause::none) own_.causes[lane] = cause;
    });
  }

  void add(const programs::Matrix& matrix, const std::vector<Assembly::Term>& terms,
           const Index* points, double share, Cause cause) {
    if (terms.empty()) return;
    T poison{};
    programs::Entries::values_of(matrix, 0).typed([&](const auto* first) {
      decltype(first) rows[kWidth<T>];
      for (int lane = 0; lane < kWidth<T>; ++lane) {
        rows[lane] = first + matrix.values.first(points[lane]);
      }
      for (const Assembly::Term& term : terms) {
        const T value = gather<T>([&](int lane) DR_INLINED { return rows[lane][term.offset]; });
        own_.entries[term.slot] += share * value;
        poison = select(is_finite(value), poison, all<T>(1));
      }
    });
    blame(bits_of(greater(poison, T{})), cause);
  }

  // By Gershgorin's discs, or else by the signs of the pivots. Returns the share of its diagonal
  // that Q lacks.
  T check_convexity(T* roots, T* sums) {
    const int dim = a_.dim;
    T wrong{};
    for (int j = 0; j < dim; ++j) {
      wrong = larger(wrong, -curvature(j));
      roots[j] = reciprocal(square_root(larger(curvature(j), all<T>(1e-100))));
    }
    with_values([&](const auto* values) { multiply_rows<true>(values, 0, dim, roots, sums); });
    T widest{};
    for (int j = 0; j < dim; ++j) widest = larger(widest, sums[j] * roots[j]);
    blame(bits_of(either(greater(wrong, T{}), greater(widest, all<T>(2.0 * dim)))),
          Cause::indefinite);
    T lack{};
    LaneSet doubtful = bits_of(greater(widest, all<T>(2)));
    T* diagonal = roots;
    fill(diagonal + dim, all<T>(-kRigid), a_.nodes - dim);
    for (const double share : {1e-13, 1e-9, 2e-8, 1e-7, programs::kMostIndefinite}) {
      if (doubtful == 0) break;
      const T shift = share * widest;
      for (int j = 0; j < dim; ++j) diagonal[j] = shift * curvature(j) + 1e-30;
      lack = select(mask_of<T>(doubtful), shift, lack);
      doubtful &= factor(diagonal, all<T>(1e-30), all<T>(1));
    }
    blame(doubtful, Cause::indefinite);
    own_.concavity = lack * own_.curvature;
    return where(greater(lack, 1e-12 * widest), lack);
  }

  const Assembly& a_;
  const KktValues<double>* shared_;
  KktValues<T> own_;
  Ldl<T> ldl_;
};

}  // namespace drpinn::conic
