// The nearest point of {A y <= b}, by the dual active-set method of Goldfarb and Idnani.
// Parameters: A (count, dim) and b (count). Saves independent tight rows, padded with -1, and their
// multipliers.
#pragma once

#include "kernels/face_basis.hpp"
#include "kernels/table.hpp"

namespace drpinn {

template <int D>
class Polyhedron {
 public:
  static constexpr int kDim = D;

  DR_FN static Layout layout(Shape s) {
    const int width = smaller(s.dim, s.count);
    return {
        {Index{s.count} * s.dim, s.count}, width, width, 50 + width * (30 + 0.2 * s.count * s.dim)};
  }

  DR_FN Polyhedron(Shape s, Arena& arena)
      : shape_(s),
        dim_{s.dim},
        width_(layout(s).face),
        table_(arena, s.dim + 1, s.count),
        basis_(arena, s.dim, width_),
        norms_(arena.take<double>(s.count)),
        point_(arena, s.dim + 1),
        normal_(arena, s.dim),
        coordinates_(arena, width_),
        exchange_(arena, width_),
        multipliers_(arena, width_),
        active_(arena, width_) {}

  // Rows get unit normals, so a violation is a distance however the row was scaled.
  DR_FN Outcome bind(Parameters parameters) {
    if (!all_finite(parameters[0], Index{shape_.count} * dim_)) return {Fault::not_finite, 0};
    contradictory_ = false;
    for (int k = 0; k < shape_.count; ++k) {
      const double* row = parameters[0] + Index{k} * dim_;
      const double bound = parameters[1][k];
      if (std::isnan(bound)) return {Fault::not_finite, 1};
      const double norm = norms_[k] = length(row, dim_);
      const double offset = norm > 0 ? bound / norm : (bound < 0 ? -kInfinity : kInfinity);
      contradictory_ = contradictory_ || offset < -DBL_MAX;
      for (int i = 0; i < dim_; ++i) table_.at(k, i) = norm > 0 ? row[i] / norm : 0;
      table_.at(k, dim_) = offset;
    }
    table_.pad();
    return {};
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    if (contradictory_) return {Fault::empty, 1};
    copy(x, point_, dim_);
    point_[dim_] = -1;
    // From afar the answer carries the rounding error of x. A second pass from close by makes it
    // feasible on the scale of the set itself.
    for (int pass = 0; pass < 2; ++pass) {
      const Fault fault = make_feasible();
      if (fault != Fault::none) return {fault, 1};
      if (pass == 0 && state.face) save(state);
      if (64 * max_abs(point_, dim_) >= max_abs(x, dim_)) break;
    }
    copy(point_, y, dim_);
    return {};
  }

  // With y = x - A'm on the tight rows and g = A'a + g_face, the gradient of the point is g_face,
  // that of b is a, and that of row j is -m_j g_face - a_j y.
  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    const int size = face_size(saved.face, width_);
    basis_.clear();
    for (int j = 0; j < size; ++j) {
      copy(parameters[0] + Index{saved.face[j]} * dim_, normal_, dim_);
      basis_.push(normal_, coordinates_, basis_.split(normal_, coordinates_));
    }
    copy(g, gx, dim_);
    fill<double>(coordinates_, 0, size);
    basis_.sweep(gx, coordinates_);
    if (size == dim_) fill(gx, 0.0, dim_);
    if (!gradients[0] && !gradients[1]) return;
    basis_.solve(coordinates_, exchange_);
    for (int j = 0; j < size; ++j) {
      accumulate(gradients[1], saved.face[j], exchange_[j]);
      for (int i = 0; i < dim_; ++i) {
        accumulate(gradients[0], Index{saved.face[j]} * dim_ + i,
                   -saved.dual[j] * gx[i] - exchange_[j] * saved.y[i]);
      }
    }
  }

  DR_FN void pull_back_distance(Parameters /*parameters*/, const Saved& saved, double g,
                                Gradients gradients) {
    for (int j = 0; j < width_ && saved.face[j] >= 0; ++j) {
      const double price = 2 * g * saved.dual[j];
      accumulate(gradients[1], saved.face[j], -price);
      for (int i = 0; i < dim_; ++i) {
        accumulate(gradients[0], Index{saved.face[j]} * dim_ + i, price * saved.y[i]);
      }
    }
  }

 private:
  enum class Step : std::uint8_t { enforced, only_rounding, impossible };

  DR_FN Fault make_feasible() {
    basis_.clear();
    tolerance_ = 0;
    for (Index step = 0; step < iteration_limit(shape_); ++step) {
      tolerance_ = larger(tolerance_, kNoise / 2 * length(point_, dim_));
      const Best worst = table_.scan(point_);
      if (worst.score <= tolerance_) return Fault::none;
      const Step result = enforce(worst.row, worst.score);
      if (result != Step::enforced) return result == Step::impossible ? Fault::empty : Fault::none;
    }
    return Fault::no_convergence;
  }

  // Writes the row as a combination `exchange_` of the active rows plus an orthogonal part
  // `normal_`, whose length it returns. Their rounding error is `amplified_` times the usual.
  DR_FN double resolve(int row) {
    for (int i = 0; i < dim_; ++i) normal_[i] = table_.at(row, i);
    const double height = basis_.split(normal_, coordinates_);
    basis_.solve(coordinates_, exchange_);
    amplified_ = 1;
    for (int j = 0; j < basis_.rank(); ++j) amplified_ += fabs(exchange_[j]);
    return basis_.rank() < width_ && height > kNoise / 8 * amplified_ ? height : 0;
  }

  DR_FN void activate(int row, double height, double multiplier) {
    active_[basis_.rank()] = row;
    multipliers_[basis_.rank()] = multiplier;
    basis_.push(normal_, coordinates_, height);
  }

  // Raises the row's multiplier until the row holds, releasing rows whose multipliers reach zero.
  DR_FN Step enforce(int row, double violation) {
    double multiplier = 0;
    for (bool untouched = true;; untouched = false) {
      const double height = resolve(row);
      if (height == 0 && untouched && violation <= tolerance_ * amplified_) {
        return Step::only_rounding;
      }
      double step = height > 0 ? violation / (height * height) : kInfinity;
      int leaving = -1;
      for (int j = 0; j < basis_.rank(); ++j) {
        if (exchange_[j] > kEpsilon * amplified_ && multipliers_[j] < step * exchange_[j]) {
          step = multipliers_[j] / exchange_[j];
          leaving = j;
        }
      }
      if (leaving < 0 && height == 0) return Step::impossible;
      if (height > 0) add_scaled(point_, -step, normal_, dim_);
      violation = larger(0.0, violation - step * height * height);
      multiplier += step;
      for (int j = 0; j < basis_.rank(); ++j) {
        multipliers_[j] = larger(0.0, multipliers_[j] - step * exchange_[j]);
      }
      if (leaving < 0) {
        activate(row, height, multiplier);
        return Step::enforced;
      }
      basis_.remove(leaving, coordinates_);
      for (int j = leaving; j < basis_.rank(); ++j) {
        active_[j] = active_[j + 1];
        multipliers_[j] = multipliers_[j + 1];
      }
    }
  }

  // Rows that are tight with multiplier zero still pin the point: two opposite faces of a pyramid
  // can carry the whole load at its apex. The derivative needs them all.
  DR_FN void save(State state) {
    if (basis_.rank() < width_ && table_.count_scores_from(-tolerance_) > basis_.rank()) {
      for (int k = 0; k < shape_.count && basis_.rank() < width_; ++k) {
        if (table_.score(k) < -tolerance_) continue;
        const double height = resolve(k);
        if (height > 16 * kNoise * amplified_) activate(k, height, 0);
      }
    }
    for (int j = 0; j < width_; ++j) {
      state.face[j] = j < basis_.rank() ? active_[j] : -1;
      state.dual[j] = j < basis_.rank() ? multipliers_[j] / norms_[active_[j]] : 0;
    }
  }

  Shape shape_;
  Dimension<D> dim_;
  int width_;
  Table<kOneMore<D>> table_;
  FaceBasis<D> basis_;
  double* norms_;
  Buffer<double, kOneMore<D>> point_;  // ends in -1, so that a row's score is its violation
  Buffer<double, D> normal_, coordinates_, exchange_, multipliers_;
  Buffer<int, D> active_;
  double tolerance_ = 0, amplified_ = 1;
  bool contradictory_ = false;
};

}  // namespace drpinn
