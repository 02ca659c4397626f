// An intersection whose matrices all points share. It works in the equalities' null space, on the
// Gram matrix, and checks each answer against the rows themselves. A point that fails the check, or
// whose set may be empty, goes to kernels/intersection.hpp.
#pragma once

#include "cpu/gram/tableau.hpp"
#include "kernels/intersection.hpp"

namespace drpinn {

class SharedIntersection {
 public:
  static constexpr int kDim = kDynamic;

  static Layout layout(Shape s) {
    Layout sizes = Intersection<kDynamic>::layout(s);
    const double constraints = constraint_count(s);
    sizes.cost = 100 + constraints * (20 + 0.3 * s.dim);
    return sizes;
  }

  SharedIntersection(Shape s, Arena& arena, const Reduction& reduction)
      : shape_(s),
        dim_(s.dim),
        columns_(reduction.columns),
        reduction_(reduction),
        normals_(reduction.normals),
        basis_(reduction.equalities.basis),
        general_(s, arena),
        parts_(s),
        limits_(s, arena),
        tableau_(reduction, arena),
        level_(arena.take<double>(basis_.rank())),
        along_(arena.take<double>(basis_.rank())),
        base_(arena.take<double>(dim_)),
        work_(arena.take<double>(dim_)),
        values_(arena.take<double>(constraint_count(s))),
        excused_(arena.take<double>(s.equalities)),
        held_(arena.take<int>(face_width(s))),
        entries_(arena.take<int>(face_width(s))),
        factor_(arena.take<double>(Index{smaller(columns_, dim_)} * smaller(columns_, dim_))),
        adjoints_(arena.take<double>(face_width(s))),
        multipliers_(arena.take<double>(face_width(s))),
        step_(arena.take<double>(face_width(s))),
        upstream_(arena.take<double>(dim_)),
        unused_(arena.take<double>(dim_)) {}

  Outcome bind(Parameters set) {
    parts_.set = set;
    is_general_bound_ = false;
    const Outcome outcome = limits_.bind(parts_, normals_);
    if (outcome.failed()) return outcome;
    for (int j = 0; j < columns_; ++j) {
      tableau_.low[j] = limits_.low[reduction_.constraint(j)];
      tableau_.high[j] = limits_.high[reduction_.constraint(j)];
    }
    for (int j = 0; j < basis_.rank(); ++j) along_[j] = limits_.low[equality(j)];
    reduction_.to_basis(along_, level_);
    is_plain_ = !limits_.contradictory && equalities_agree();
    return {};
  }

  bool takes_masked(const double* x) const { return general_.takes_masked(x); }

  Outcome project(const double* x, double* y, State state) {
    if (is_plain_ && try_to_project(x, y, state.face)) return {};
    if (!is_general_bound_) general_.bind(parts_.set);
    is_general_bound_ = true;
    return general_.project(x, y, state);
  }

  void pull_back(Parameters set, const Saved& saved, const double* g, double* gx,
                 Gradients gradients) {
    const bool has_multipliers = wants_multipliers(gradients);
    // A mask's multiplier would drown the others here.
    const bool is_far =
        has_multipliers && max_abs(saved.residual, dim_) > kMostLoss * max_abs(saved.y, dim_);
    if (is_far || !factor_face(saved.face)) return general_.pull_back(set, saved, g, gx, gradients);
    const GivenMetric given{set[part::metric], dim_};
    if (has_multipliers) {
      given.times(saved.residual, work_);
      decompose(work_, multipliers_, true);
    }
    double* p = work_;
    copy(g, p, dim_);
    decompose(p, adjoints_, wants_adjoints(gradients));
    normals_.metric.point_from_z(p);
    given.times(p, gx);
    credit_metric(dim_, p, saved.residual, gradients);
    for (int j = 0; wants_adjoints(gradients) && j < size_ + basis_.rank(); ++j) {
      const int entry = j < size_ ? entries_[j] : equality(j - size_);
      const double scale = normals_.scale(constraint_of(shape_, entry));
      credit_constraint(shape_, entry, scale * adjoints_[j],
                        has_multipliers ? scale * multipliers_[j] : 0, p, saved.y, gradients);
    }
  }

  void pull_back_distance(Parameters set, const Saved& saved, double g, Gradients gradients) {
    for (int i = 0; i < dim_; ++i) upstream_[i] = -2 * g * saved.residual[i];
    pull_back(set, saved, upstream_, unused_, gradients);
  }

 private:
  static constexpr int kMostRounds = 6;
  // Multipliers this much larger than the point would bring too much rounding with them.
  static constexpr double kMostMultiplier = 1e3;
  static constexpr double kFar = 16;  // sizes of the answer, from where it is polished
  // By how much the way, the face and the metric may amplify rounding, before it takes refinement.
  static constexpr double kMostLoss = 2e6;
  // Squared heights in a face, under which a solve is repeated on its residual, or left to others.
  static constexpr double kRefinedBelow = 1e-3, kLeastPivot = 1e-7;

  int equality(int slot) const { return reduction_.equalities.held[slot]; }
  RowsOf held_rows() const { return {reduction_.reduced.data(), dim_, held_}; }

  // Whether the dependent equalities clearly hold where the others do, whose limits are `along_`.
  bool equalities_agree() {
    const double* weights = reduction_.combinations.data();
    fill(excused_, 0.0, shape_.equalities);
    for (const int c : reduction_.dependents) {
      double clash = limits_.low[c];
      double blur = parts_.limit_rounding(c) * fabs(clash);
      for (int j = 0; j < basis_.rank(); ++j, ++weights) {
        clash -= *weights * along_[j];
        blur += parts_.limit_rounding(equality(j)) * fabs(*weights * along_[j]);
      }
      // What is near float64's own rounding is left to the check of the answer.
      if (fabs(clash) <= 2 * blur) {
        excused_[c - shape_.count] = fabs(clash) / normals_.scale(c);
      } else if (!(fabs(clash) <= kNoise * length(level_, basis_.rank()))) {
        return false;
      }
    }
    return true;
  }

  bool try_to_project(const double* x, double* y, int* face) {
    double* z = work_;
    copy(x, z, dim_);
    normals_.metric.point_to_z(z);
    if (!solve(z)) return false;
    if (!is_right(x, z, y) && !(polish(z, scale_, true) && is_right(x, z, y))) return false;
    const RowCheck<kDynamic> check(parts_, x, y);
    if (face) {
      list_face(face, [&](int column, double slack) {
        const int c = reduction_.constraint(column);
        return slack <= kNoise / 2 * scale_ && check.allows(c, slack / normals_.scale(c));
      });
    }
    parts_.clip(y, dim_);
    return true;
  }

  // Takes z to y, and says whether that can be vouched for.
  bool is_right(const double* x, const double* z, double* y) {
    const double size = length(z, dim_);
    copy(z, y, dim_);
    normals_.metric.point_from_z(y);
    const RowCheck<kDynamic> check(parts_, x, y);
    const double loss = loss_at(size) * Refinement<kDynamic>::growth(normals_.metric) / kMostLoss;
    if (loss > size && loss > check.least_number() * normals_.metric.root(0)) return false;
    const auto excuse = [&](int c) { return excused(c, y); };
    if (normals_.metric.is_dense() || !tableau_.meets_limits())
      return check.passes(values_, excuse);
    return equalities_must_hold(z) || check.equalities_pass(values_, excuse);
  }

  // The orthogonal steps leave each equality off by a few roundings of `scale_`. That is within its
  // tolerance if its terms, which are at least q (|n|₁ - √k) where k coordinates are under q, add
  // up to q. Reading all the rows again would add an eighth to the time.
  bool equalities_must_hold(const double* z) const {
    const double q = scale_ * 8 * kEpsilon / kRowTolerance;
    int small = 0;
    for (int i = 0; i < dim_; ++i) small += static_cast<int>(!(fabs(z[i]) >= q));
    return reduction_.dependents.empty() && reduction_.least_row_sum - sqrt(small) >= 1;
  }

  // The size to which the answer's rounding is due. How far the point was does not matter at a
  // vertex that it presses on firmly.
  double loss_at(double size) const {
    bool is_firm = size_ + basis_.rank() == dim_ && scale_ <= 1e12 * size;
    for (int j = 0; is_firm && j < size_; ++j)
      is_firm = fabs(tableau_.multipliers[held_[j]]) > 1e-9 * scale_;
    return is_firm ? size : scale_;
  }

  // An equality that depends on the others may be off by the rounding of its own entries too.
  double excused(int c, const double* y) const {
    if (normals_.scale(c) == 0) return kInfinity;
    const auto& dependents = reduction_.dependents;
    if (!std::binary_search(dependents.begin(), dependents.end(), c)) return 0;
    double terms = 0;
    parts_.for_each_entry(c, [&](int i, double entry) { terms += fabs(entry * y[i]); });
    return excused_[c - shape_.count] + kRoundings * parts_.matrix_rounding(c) * terms;
  }

  void measure(const double* z) {
    const int dense = normals_.rows() - shape_.count - shape_.equalities;
    products(normals_.row(0), shape_.count, dim_, z, dim_, tableau_.values);
    double* bounds = tableau_.values + shape_.count;
    products(normals_.row(normals_.rows() - dense), dense, dim_, z, dim_, bounds);
    if (shape_.bounded && dense == 0) copy(z, bounds, dim_);
  }

  void list_held(const double* multipliers) {
    const int most = face_width(shape_);
    int size = 0;
    for (int j = 0; j < columns_ && size < most; ++j) {
      held_[size] = j;
      multipliers_[size] = multipliers[j];
      size += static_cast<int>(tableau_.side[j] != 0);
    }
    size_ = size;
  }

  // Moves v along the equalities' basis to these coordinates, or to zero. It goes a few directions
  // at a time, which are then still in the cache.
  void set_level(double* v, const double* level) {
    constexpr int kTogether = 16;
    for (int first = 0; first < basis_.rank(); first += kTogether) {
      const int count = smaller(kTogether, basis_.rank() - first);
      products(basis_.q(first), count, dim_, v, dim_, along_);
      for (int j = 0; level && j < count; ++j) along_[j] -= level[first + j];
      combine(v, -1, along_, count, RowsOf{basis_.q(first), dim_}, dim_);
    }
  }

  // Moves z to the set, or gives up.
  bool solve(double* z) {
    double& scale = scale_ = length(z, dim_);
    size_ = 0;
    set_level(z, level_);
    copy(z, base_, dim_);
    measure(z);
    tableau_.clear();
    double multiplier = 0;
    for (int round = 0; round < kMostRounds; ++round) {
      const double size = length(z, dim_);
      scale = larger(scale, size);
      const double tolerance = kNoise / 2 * scale;
      const Tableau::Errors errors = tableau_.errors();
      if (!(scale < 1e140 && multiplier <= kMostMultiplier * scale) ||
          (scale < 1e-140 && errors.open > 0))
        return false;
      if (errors.held > tolerance) {
        tableau_.correct();
      } else if (errors.open > (round == 0 ? 1 : 2 * Tableau::kLeeway) * tolerance) {
        if (!tableau_.solve(tolerance)) return false;
      } else {
        if (errors.multiplier > Tableau::kLeeway * tolerance) return false;
        return scale + multiplier <= kFar * size || polish(z, scale);
      }
      list_held(tableau_.multipliers);
      copy(base_, z, dim_);
      combine(z, -1, multipliers_, size_, held_rows(), dim_);
      multiplier = length(multipliers_, size_);
      measure(z);
    }
    return false;
  }

  // Takes out the rounding errors of a long way or of large multipliers, by short moves from z
  // itself.
  bool polish(double* z, double scale, bool insists = false) {
    for (int round = 0; round < kMostRounds; ++round) {
      set_level(z, level_);
      measure(z);
      const double tolerance = kNoise / 8 * larger(length(z, dim_), kEpsilon * scale);
      const Tableau::Errors errors = tableau_.errors();
      if (errors.held <= tolerance && (round > 0 || !insists))
        return errors.open <= 2 * Tableau::kLeeway * tolerance;
      list_held(tableau_.correct());
      combine(z, -1, multipliers_, size_, held_rows(), dim_);
    }
    return false;
  }

  template <class IsTight>
  void list_face(int* face, IsTight is_tight) {
    tableau_.hold_tight(is_tight);
    list_held(tableau_.multipliers);
    for (int j = 0; j < basis_.rank(); ++j) face[j] = equality(j);
    for (int j = 0; j < size_; ++j) {
      face[basis_.rank() + j] =
          face_entry(shape_, reduction_.constraint(held_[j]), tableau_.side[held_[j]] < 0);
    }
    fill(face + basis_.rank() + size_, -1, face_width(shape_) - basis_.rank() - size_);
  }

  // Cholesky's factor of the face's Gram matrix, by columns and with inverted pivots.
  bool factor_face(const int* face) {
    size_ = 0;
    for (int j = 0; j < face_width(shape_) && face[j] >= 0; ++j) {
      if (face[j] >= shape_.count && face[j] < shape_.count + shape_.equalities) continue;
      entries_[size_] = face[j];
      held_[size_++] = reduction_.column(constraint_of(shape_, face[j]));
    }
    least_pivot_ = 1;
    if (size_ + basis_.rank() > dim_) return false;
    for (int j = 0; j < size_; ++j) {
      double* column = factor_ + Index{j} * size_;
      const double* gram = reduction_.gram_row(held_[j]);
      for (int k = 0; k < j; ++k) step_[k] = factor_[Index{k} * size_ + j];
      for (int i = j; i < size_; ++i) column[i] = gram[held_[i]];
      combine(column + j, -1, step_, j, RowsOf{factor_ + j, size_}, size_ - j);
      least_pivot_ = smaller(least_pivot_, column[j]);
      if (!(column[j] > kLeastPivot)) return false;
      const double inverse = 1 / sqrt(column[j]);
      for (int i = j + 1; i < size_; ++i) column[i] *= inverse;
      column[j] = inverse;
    }
    return true;
  }

  void solve_face(double* v) const {
    for (int j = 0; j < size_; ++j) {
      const double* column = factor_ + Index{j} * size_;
      const double solved = v[j] *= column[j];
      add_scaled(v + j + 1, -solved, column + j + 1, size_ - j - 1);
    }
    for (int j = size_ - 1; j >= 0; --j) {
      const double* column = factor_ + Index{j} * size_;
      v[j] = (v[j] - dot(column + j + 1, v + j + 1, size_ - j - 1)) * column[j];
    }
  }

  // Takes a normal to z and leaves its part along the face. `weights` gets the rest in terms of the
  // held constraints, and then, if they are `wanted`, of the equalities.
  void decompose(double* v, double* weights, bool wanted) {
    normals_.metric.normal_to_z(v);
    copy(v, base_, dim_);
    set_level(v, nullptr);
    fill(weights, 0.0, size_);
    for (int pass = least_pivot_ < kRefinedBelow ? 0 : 1; pass < 2; ++pass) {
      for (int j = 0; j < size_; ++j) step_[j] = dot(held_rows()(j), v, dim_);
      solve_face(step_);
      combine(v, -1, step_, size_, held_rows(), dim_);
      add_scaled(weights, 1, step_, size_);
    }
    if (size_ + basis_.rank() == dim_) fill(v, 0.0, dim_);
    if (!wanted || basis_.rank() == 0) return;
    for (int j = 0; j < size_; ++j) {
      const int c = reduction_.constraint(held_[j]);
      if (c < normals_.rows()) add_scaled(base_, -weights[j], normals_.row(c), dim_);
      if (c >= normals_.rows()) base_[c - normals_.rows()] -= weights[j];
    }
    products(basis_.q(0), basis_.rank(), dim_, base_, dim_, along_);
    basis_.solve(along_, weights + size_);
  }

  const Shape shape_;
  const int dim_, columns_;
  const Reduction& reduction_;
  const Normals<kDynamic>& normals_;
  const FaceBasis<kDynamic>& basis_;
  Intersection<kDynamic> general_;
  Parts parts_;
  Limits limits_;
  Tableau tableau_;
  double *level_, *along_;  // in the equalities' basis: of every point of the set, and scratch
  double *base_, *work_, *values_;
  double* excused_;       // for each equality, by how much its limit clashes with the others'
  int *held_, *entries_;  // the face's other constraints, as columns and as saved
  double *factor_, *adjoints_, *multipliers_, *step_, *upstream_, *unused_;
  int size_ = 0;
  double scale_ = 0;  // the largest size of z on its way, to which rounding errors are due
  double least_pivot_ = 1;
  bool is_plain_ = false, is_general_bound_ = false;
};

template <>
inline constexpr int kParametersOf<SharedIntersection> = kMaxParameters;
template <>
inline constexpr bool kTakesMasks<SharedIntersection> = true;

}  // namespace drpinn
