// The image of a box, y = M u with lower <= u <= upper, by bounded-variable least squares:
// minimise |x - M u|^2 / 2 - tilt'u. Without a tilt y is the projection of x; with one, x - y is
// the graph residual of switching terms.
//
// Parameters: M (dim, count), lower, upper and an optional tilt (count). Saves the independent
// columns that are free, padded with -1, and u.
#pragma once

#include "kernels/face_basis.hpp"
#include "kernels/far_points.hpp"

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
        free_(arena.take<int>(width_)),
        narrowed_(arena.take<double>(2 * Index{s.count})),
        near_(arena.take<double>(s.dim)) {}

  DR_FN Outcome bind(Parameters parameters) {
    view(parameters);
    if (!all_finite(matrix_, Index{shape_.dim} * shape_.count)) return {Fault::not_finite, 0};
    if (!bounds_hold_a_point(lower_, upper_, shape_.count)) return {Fault::bad_bounds, 1};
    if (tilt_ && !all_finite(tilt_, shape_.count)) return {Fault::not_finite, 3};
    extent_ = 0, is_endless_ = false;
    for (int k = 0; k < shape_.count; ++k) {
      load_column(k, 1);
      const double norm = length(column_, shape_.dim);
      norms_[k] = norm > DBL_MIN ? norm : 1;
      const double range = upper_[k] - lower_[k];
      is_endless_ = is_endless_ || range > DBL_MAX;
      extent_ = range > DBL_MAX ? extent_ : larger(extent_, norm * range);
    }
    return {};
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    Fault fault = search(x, y);
    if (fault == Fault::none && !tilt_ && distance_ > kFarPoint * extent_)
      fault = project_far(x, y, state);
    else if (fault == Fault::none && state.face)
      save(state);
    return {fault, fault == Fault::unbounded ? 3 : 0};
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
  static constexpr int kMostScanned = 256;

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

  DR_LARGE Fault search(const double* x, double* y) {
    start(x);
    if (shape_.count > kMostScanned && !sweep_columns(x)) return Fault::unbounded;
    for (Index step = 0;; ++step) {
      const int entering = steepest();
      if (entering < 0) break;
      if (step == iteration_limit(shape_)) return Fault::no_convergence;
      if (!release(entering)) return Fault::unbounded;
    }
    if (max_abs(residual_, shape_.dim) == 0) {
      copy(x, y, shape_.dim);
    } else {
      for (int i = 0; i < shape_.dim; ++i) y[i] = dot(row(i), u_, shape_.count);
    }
    return Fault::none;
  }

  // With many columns a scan for each step would take time in their square. So they first take
  // turns, until few of them move. False if there is no optimum.
  DR_LARGE bool sweep_columns(const double* x) {
    constexpr int kMostSweeps = 500;
    for (int sweep = 0, moved = kMostScanned; moved >= 4 && sweep < kMostSweeps; ++sweep) {
      moved = 0;
      distance_ = length(residual_, shape_.dim);
      for (int k = 0; k < shape_.count && (tilt_ || distance_ > 0); ++k) {
        load_column(k, norms_[k]);
        const double slope = slopes_[k] = dot(column_, residual_, shape_.dim) + unit_tilt(k);
        bool stays = fabs(slope) <= slope_noise(k) || u_[k] == (slope > 0 ? upper_[k] : lower_[k]);
        for (int j = 0; j < basis_.rank(); ++j) stays = stays || free_[j] == k;
        if (stays) continue;
        if (!admit(k, kNoise / 2) && !trade(k)) return false;
        settle();
        distance_ = length(residual_, shape_.dim);
        ++moved;
      }
      // So many updates have left their rounding in the residual.
      for (int i = 0; i < shape_.dim; ++i) residual_[i] = x[i] - dot(row(i), u_, shape_.count);
      settle();
    }
    for (int j = 0; j < basis_.rank(); ++j) barred_[free_[j]] = true;
    return true;
  }

  // The scale of the answer. A cone has none of its own, so the point's least numbers give one.
  DR_FN double size_at(const double* x, const double* y) const {
    const double unit =
        larger(least_of(x, shape_.dim, kInfinity), smaller(max_abs(x, shape_.dim), 1.0));
    return larger(larger(extent_, length(y, shape_.dim)), is_endless_ ? unit : 0);
  }

  // See kernels/far_points.hpp. Each round pins the variables that the point clearly presses on
  // their bounds, and searches again from a near point.
  DR_LARGE Fault project_far(const double* x, double* y, State state) {
    constexpr int kMostRounds = 60;  // each takes six digits off the distance
    const double *lower = lower_, *upper = upper_;
    const bool may_be_plain = distance_ <= kFarthestPlain * size_at(x, y);
    copy(lower, narrowed_, shape_.count);
    copy(upper, narrowed_ + shape_.count, shape_.count);
    lower_ = narrowed_, upper_ = narrowed_ + shape_.count;
    bool is_sound = true;
    for (int round = 0; distance_ > kFarPoint * size_at(x, y) && pin_pressed() > 0; ++round) {
      const double before = distance_;
      const double miss = find_near_point(x, y);
      is_sound = search(near_, y) == Fault::none && miss <= kNearPointFit * size_at(x, y) &&
                 distance_ <= kFarthestPlain * size_at(x, y);
      if (round == kMostRounds || !(2 * distance_ < before)) break;
    }
    if (is_sound && state.face) save(state);
    lower_ = lower, upper_ = upper;
    if (is_sound) return Fault::none;
    if (!may_be_plain) return Fault::inaccurate;
    search(x, y);
    if (state.face) save(state);
    return Fault::none;
  }

  // Returns how many variables can still move.
  DR_FN int pin_pressed() {
    int open = 0;
    for (int k = 0; k < shape_.count; ++k) {
      const bool is_pressed = fabs(slopes_[k]) > distance_ / kFarthestPlain &&
                              u_[k] == (slopes_[k] > 0 ? upper_[k] : lower_[k]);
      if (is_pressed) narrowed_[k] = narrowed_[shape_.count + k] = u_[k];
      open += static_cast<int>(lower_[k] < upper_[k]);
    }
    return open;
  }

  // Sets `near_`, and returns by how much it misses the slope of a column that depends on others.
  DR_FN double find_near_point(const double* x, const double* y) {
    basis_.clear();
    const double clearances[] = {1e-3, 16 * kNoise};
    for (const double clearance : clearances) {
      for (int k = 0; k < shape_.count; ++k) {
        if (lower_[k] < upper_[k]) admit(k, clearance);
      }
    }
    for (int k = 0; k < shape_.count; ++k) {
      if (lower_[k] == upper_[k]) continue;
      slopes_[k] =
          exact_product(x, y, matrix_ + k, nullptr, shape_.count, 1 / norms_[k], shape_.dim);
    }
    for (int j = 0; j < basis_.rank(); ++j) coordinates_[j] = slopes_[free_[j]];
    basis_.solve_transposed(coordinates_);
    fill(near_, 0.0, shape_.dim);
    basis_.add_combination(near_, 1, coordinates_);
    double miss = 0;
    for (int k = 0; k < shape_.count; ++k) {
      load_column(k, norms_[k]);
      if (lower_[k] < upper_[k])
        miss = larger(miss, fabs(dot(column_, near_, shape_.dim) - slopes_[k]));
    }
    add_scaled(near_, 1, y, shape_.dim);
    return miss;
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
  double *narrowed_, *near_;  // for a far point: both bounds of each variable, and its stand-in
  const double *matrix_ = nullptr, *lower_ = nullptr, *upper_ = nullptr, *tilt_ = nullptr;
  double floor_ = 0, distance_ = 0;
  double extent_ = 0;  // the longest finite edge
  bool is_endless_ = false;
};

}  // namespace drpinn
