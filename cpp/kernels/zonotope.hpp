// The image of a box, y = M u with lower <= u <= upper, by bounded-variable least squares:
// minimise |x - M u|^2 / 2 - tilt'u. Without a tilt y is the projection of x; with one, x - y is
// the graph residual of switching terms.
//
// Parameters: M (dim, count), lower, upper and an optional tilt (count). Saves the independent
// columns that are free, padded with -1, and u.
#pragma once

#include "kernels/face_basis.hpp"

namespace drpinn {

class Zonotope {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) {
    return {{Index{s.dim} * s.count, s.count, s.count, s.count},
            smaller(s.dim, s.count),
            s.count,
            100 + s.count * (60 + 0.5 * s.count * s.dim)};
  }

  DR_FN Zonotope(Shape s, Arena& arena)
      : shape_(s),
        width_(layout(s).face),
        basis_(arena, s.dim, width_),
        norms_(arena.take<double>(s.count)),
        u_(arena.take<double>(s.count)),
        slopes_(arena.take<double>(s.count)),
        barred_(arena.take<bool>(s.count)),
        residual_(arena.take<double>(s.dim)),
        column_(arena.take<double>(s.dim)),
        coordinates_(arena.take<double>(width_)),
        move_(arena.take<double>(width_)),
        free_(arena.take<int>(width_)) {}

  DR_FN Outcome bind(Parameters parameters) {
    view(parameters);
    if (!all_finite(matrix_, Index{shape_.dim} * shape_.count)) return {Fault::not_finite, 0};
    if (!bounds_hold_a_point(lower_, upper_, shape_.count)) return {Fault::bad_bounds, 1};
    if (tilt_ && !all_finite(tilt_, shape_.count)) return {Fault::not_finite, 3};
    for (int k = 0; k < shape_.count; ++k) {
      load_column(k, 1);
      const double norm = length(column_, shape_.dim);
      norms_[k] = norm > DBL_MIN ? norm : 1;
    }
    return {};
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    start(x);
    for (Index step = 0;; ++step) {
      const int entering = steepest();
      if (entering < 0) break;
      if (step == iteration_limit(shape_)) return {Fault::no_convergence, 0};
      if (!release(entering)) return {Fault::unbounded, 3};
    }
    if (max_abs(residual_, shape_.dim) == 0) {
      copy(x, y, shape_.dim);
    } else {
      for (int i = 0; i < shape_.dim; ++i) y[i] = dot(row(i), u_, shape_.count);
    }
    if (state.face) save(state);
    return {};
  }

  // With C the free columns and g = C a + g_normal, the point's gradient is C a and the tilt's is
  // a.
  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    view(parameters);
    const int size = face_size(saved.face, width_);
    basis_.clear();
    for (int j = 0; j < size; ++j) {
      load_column(saved.face[j], 1);
      basis_.push(column_, coordinates_, basis_.split(column_, coordinates_));
    }
    copy(g, column_, shape_.dim);
    basis_.split(column_, coordinates_);
    if (size == shape_.dim) fill(column_, 0.0, shape_.dim);
    for (int i = 0; i < shape_.dim; ++i) gx[i] = g[i] - column_[i];
    basis_.solve(coordinates_, move_);
    for (int j = 0; j < size; ++j) {
      accumulate(gradients[3], saved.face[j], move_[j]);
      for (int i = 0; i < shape_.dim; ++i) {
        accumulate(gradients[0], Index{i} * shape_.count + saved.face[j],
                   move_[j] * saved.residual[i]);
      }
    }
    pull_back_shift(saved, column_, gradients);
  }

  // The envelope rule, which holds only without a tilt.
  DR_FN void pull_back_distance(Parameters parameters, const Saved& saved, double g,
                                Gradients gradients) {
    view(parameters);
    for (int i = 0; i < shape_.dim; ++i) column_[i] = -2 * g * saved.residual[i];
    pull_back_shift(saved, column_, gradients);
  }

 private:
  DR_FN void view(Parameters parameters) {
    matrix_ = parameters[0];
    lower_ = parameters[1];
    upper_ = parameters[2];
    tilt_ = parameters[3];
  }
  DR_FN const double* row(int i) const { return matrix_ + Index{i} * shape_.count; }
  DR_FN double unit_tilt(int k) const { return tilt_ ? tilt_[k] / norms_[k] : 0; }
  DR_FN void load_column(int k, double norm) {
    for (int i = 0; i < shape_.dim; ++i) column_[i] = row(i)[k] / norm;
  }

  // The gradients of g'M u, with the free entries of u held and the others on their bounds.
  DR_FN void pull_back_shift(const Saved& saved, const double* g, Gradients gradients) {
    fill(barred_, false, shape_.count);
    for (int j = 0; j < width_ && saved.face[j] >= 0; ++j) barred_[saved.face[j]] = true;
    for (int k = 0; k < shape_.count; ++k) {
      const double u = saved.dual[k];
      double along = 0;
      double slope = tilt_ ? tilt_[k] : 0;
      for (int i = 0; i < shape_.dim; ++i) {
        accumulate(gradients[0], Index{i} * shape_.count + k, u * g[i]);
        along += row(i)[k] * g[i];
        slope += row(i)[k] * saved.residual[i];
      }
      if (barred_[k]) continue;
      if (u == upper_[k] && (u != lower_[k] || slope > 0)) {
        accumulate(gradients[2], k, along);
      } else if (u == lower_[k]) {
        accumulate(gradients[1], k, along);
      }
    }
  }

  DR_FN void start(const double* x) {
    for (int k = 0; k < shape_.count; ++k) u_[k] = smaller(larger(0.0, lower_[k]), upper_[k]);
    for (int i = 0; i < shape_.dim; ++i) residual_[i] = x[i] - dot(row(i), u_, shape_.count);
    floor_ = 4 * kEpsilon * larger(length(x, shape_.dim), length(residual_, shape_.dim));
    basis_.clear();
    fill(barred_, false, shape_.count);
  }

  DR_FN double slope_noise(int k) const { return kNoise * (distance_ + fabs(unit_tilt(k))); }

  // The held variable whose move lowers the objective fastest, or -1 at the optimum.
  DR_FN int steepest() {
    distance_ = length(residual_, shape_.dim);
    const double unit = distance_ > DBL_MIN ? distance_ : 1;  // keeps the products in range
    fill(slopes_, 0.0, shape_.count);
    for (int i = 0; i < shape_.dim; ++i) {
      add_scaled(slopes_, residual_[i] / unit, row(i), shape_.count);
    }
    int best = -1;
    for (int k = 0; k < shape_.count; ++k) {
      const double slope = slopes_[k] = slopes_[k] / norms_[k] * unit + unit_tilt(k);
      const bool has_room = slope > 0 ? u_[k] < upper_[k] : u_[k] > lower_[k];
      if (barred_[k] || !has_room || fabs(slope) <= slope_noise(k)) continue;
      if (best < 0 || fabs(slope) > fabs(slopes_[best])) best = k;
    }
    return best;
  }

  DR_FN bool admit(int k, double clearance) {
    load_column(k, norms_[k]);
    const double height = basis_.split(column_, coordinates_);
    if (basis_.rank() == width_ || height <= clearance) return false;
    free_[basis_.rank()] = k;
    basis_.push(column_, coordinates_, height);
    return true;
  }

  // How far variable k can go at this speed, which is measured along its unit column.
  DR_FN double room(int k, double speed) const {
    if (speed == 0) return kInfinity;
    return ((speed > 0 ? upper_[k] : lower_[k]) - u_[k]) * norms_[k] / speed;
  }

  DR_FN void shift(int k, double distance) {
    u_[k] = smaller(larger(u_[k] + distance / norms_[k], lower_[k]), upper_[k]);
  }

  // Shortens `step` along `move_` to the first bound met; returns its place in the face, or -1.
  DR_FN int first_blocked(double& step) const {
    int blocked = -1;
    for (int j = 0; j < basis_.rank(); ++j) {
      const double reach = room(free_[j], move_[j]);
      blocked = reach < step ? j : blocked;
      step = smaller(reach, step);
    }
    return blocked;
  }

  DR_FN void advance(double step, int blocked) {
    for (int j = 0; j < basis_.rank(); ++j) shift(free_[j], step * move_[j]);
    if (blocked < 0) return;
    const int k = free_[blocked];
    u_[k] = move_[blocked] > 0 ? upper_[k] : lower_[k];
    basis_.remove(blocked, coordinates_);
    for (int j = blocked; j < basis_.rank(); ++j) free_[j] = free_[j + 1];
  }

  // Frees variable k and returns to the optimum of the free variables. False if there is none.
  DR_FN bool release(int k) {
    const double before = u_[k];
    if (!admit(k, kNoise / 2) && !trade(k)) return false;
    settle();
    // A variable that could not move had a slope of rounding error; it waits until another moves.
    if (u_[k] != before) fill(barred_, false, shape_.count);
    barred_[k] = u_[k] == before;
    for (int j = 0; j < basis_.rank(); ++j) barred_[free_[j]] = true;
    return true;
  }

  // Column k depends on the free ones, so only the tilt can favour it. Trade them against each
  // other at constant M u until one meets a bound.
  DR_FN bool trade(int k) {
    const double direction = slopes_[k] > 0 ? 1 : -1;
    basis_.solve(coordinates_, move_);
    const double negligible = kNoise * max_abs(move_, basis_.rank());
    double gain = direction * unit_tilt(k);
    double terms = fabs(gain);
    for (int j = 0; j < basis_.rank(); ++j) {
      move_[j] = fabs(move_[j]) > negligible ? -direction * move_[j] : 0;
      gain += move_[j] * unit_tilt(free_[j]);
      terms += fabs(move_[j] * unit_tilt(free_[j]));
    }
    if (gain <= kNoise * terms) return true;
    double step = room(k, direction);
    const int blocked = first_blocked(step);
    if (step > DBL_MAX) return false;
    advance(step, blocked);
    if (blocked < 0) {
      u_[k] = direction > 0 ? upper_[k] : lower_[k];
    } else {
      shift(k, direction * step);
      admit(k, 0);
    }
    return true;
  }

  // The residual's coordinates at the optimum of the free variables, negated, into `out`.
  DR_FN void tilt_coordinates(double* out) {
    for (int j = 0; j < basis_.rank(); ++j) out[j] = unit_tilt(free_[j]);
    basis_.solve_transposed(out);
  }

  DR_FN void settle() {
    for (int blocked = 0; blocked >= 0;) {
      tilt_coordinates(coordinates_);
      for (int j = 0; j < basis_.rank(); ++j) {
        coordinates_[j] += dot(basis_.q(j), residual_, shape_.dim);
      }
      basis_.solve(coordinates_, move_);
      double step = 1;
      blocked = first_blocked(step);
      basis_.add_combination(residual_, -step, coordinates_);
      advance(step, blocked);
    }
    // Rebuild the residual from its two parts, so that slopes are right relative to its own length.
    const double normal = basis_.split(residual_, coordinates_);
    if (normal <= floor_ || basis_.rank() == shape_.dim) fill(residual_, 0.0, shape_.dim);
    tilt_coordinates(coordinates_);
    basis_.add_combination(residual_, -1, coordinates_);
  }

  // Columns along which the objective is flat belong to the face too.
  DR_FN void save(State state) {
    for (int k = 0; k < shape_.count && basis_.rank() < width_; ++k) {
      if (lower_[k] < upper_[k] && fabs(slopes_[k]) <= slope_noise(k)) admit(k, 16 * kNoise);
    }
    for (int j = 0; j < width_; ++j) state.face[j] = j < basis_.rank() ? free_[j] : -1;
    copy(u_, state.dual, shape_.count);
  }

  Shape shape_;
  int width_;
  FaceBasis<kDynamic> basis_;
  double *norms_, *u_, *slopes_;
  bool* barred_;
  double *residual_, *column_, *coordinates_, *move_;
  int* free_;
  const double *matrix_ = nullptr, *lower_ = nullptr, *upper_ = nullptr, *tilt_ = nullptr;
  double floor_ = 0, distance_ = 0;
};

}  // namespace drpinn
