// The y with the least ½ Σ max(0, distance beyond row j)² + ½ μ (y - c)' S (y - c) under the
// equalities and the bounds, by Han's Newton method for least-squares inequalities inside a primal
// active-set method. It works in coordinates z in which S is the identity.
//
// The violated rows are reduced to a triangle by Givens rotations, in a basis of their span. So any
// number of them costs no more memory than the dimension, and rows that are parallel but for
// rounding count as parallel. Among equally good points it moves the least.
#pragma once

#include "kernels/face_system.hpp"

namespace drpinn {

class LeastViolation {
 public:
  DR_FN LeastViolation(Shape s, Arena& arena)
      : shape_(without_metric(s)),
        dim_(s.dim),
        capacity_(smaller(s.dim, s.count)),
        normals_(shape_, arena),
        limits_(shape_, arena),
        working_(shape_, arena),
        weights_(arena.take<double>(s.count)),
        excess_(arena.take<double>(s.count)),
        rates_(arena.take<double>(s.count)),
        violated_(arena.take<bool>(s.count)),
        sides_(arena.take<double>(constraint_count(s))),
        releases_(arena.take<int>(constraint_count(s))),
        triangle_(arena.take<double>(Index{capacity_} * (capacity_ + 1))),
        coordinates_(arena.take<double>(capacity_ + 1)),
        z_(arena.take<double>(s.dim)),
        center_(arena.take<double>(s.dim)),
        offset_(arena.take<double>(s.dim)),
        step_(arena.take<double>(s.dim)),
        gradient_(arena.take<double>(s.dim)),
        work_(arena.take<double>(s.dim)) {}

  // For a set that is known to be valid. False if its round part is a cylinder.
  DR_LARGE bool bind(Parameters set, const RoundPart<kDynamic>& round) {
    normals_.bind(set);
    for (int c = 0; c < shape_.count; ++c) weights_[c] = normals_.scale(c);
    drop_dust(round);
    if (shape_.round && !round.is_ball) {
      const auto entry = [&](int i, int j) { return round.entry(i, j); };
      normals_.forget_metric();
      if (!normals_.metric.factor(entry, shape_.rotated, 0)) return false;
      normals_.transform();
    }
    limits_.bind(normals_.parts, normals_);
    for (int c = 0; c < shape_.count; ++c) {
      const bool counts = weights_[c] > 0 && fabs(limits_.high[c]) <= DBL_MAX;
      weights_[c] = counts ? weights_[c] / normals_.scale(c) : 0;
    }
    for (int i = 0; i < dim_; ++i) center_[i] = shape_.round ? round.center[i] : 0;
    normals_.metric.point_to_z(center_);
    return true;
  }

  DR_FN bool counts(int c) const { return weights_[c] > 0; }
  DR_FN bool is_violated(int c) const { return violated_[c]; }

  // From a point y that meets the equalities and the bounds.
  DR_LARGE void start(const double* y) {
    move_to(y);
    working_.clear(normals_);
    fill(sides_, 0.0, constraint_count(shape_));
    for (int c = shape_.count; c < given_rows(shape_); ++c) hold(c, 1);
    for (int c = given_rows(shape_), i = 0; !can_clip() && c < constraint_count(shape_); ++c, ++i) {
      if (y[i] == normals_.parts.low(c) || y[i] == normals_.parts.high(c)) {
        hold(c, y[i] == normals_.parts.high(c) ? 1 : -1);
      }
    }
  }

  // False if it did not converge. It goes on from where it last stood.
  DR_LARGE bool minimize(double mu) {
    mu_ = mu;
    fill(releases_, 0, constraint_count(shape_));
    bool was_whole = false;
    for (Index step = 0; step < iteration_limit(shape_); ++step) {
      measure(-1);
      const Move move = find_step() ? take_step() : Move::none;
      // A whole step that changes no row ends at the face's optimum, but for the rounding of its
      // way.
      const bool is_optimal = move == Move::none || (move == Move::whole && was_whole);
      was_whole = move == Move::whole && !is_optimal;
      if (is_optimal && !release()) return keep_clear_violations(), true;
    }
    return false;
  }

  DR_FN double level() const { return length(offset_, dim_); }  // as a radius

  // The rate at which the level falls as μ grows, on the present face.
  DR_LARGE double level_slope() {
    factor();
    solve_on_face(offset_, step_);
    return dot(offset_, step_, dim_) / level();
  }

  DR_LARGE void store_point(double* y) const {
    copy(z_, y, dim_);
    normals_.metric.point_from_z(y);
    for (int c = given_rows(shape_), i = 0; c < constraint_count(shape_); ++c, ++i) {
      if (sides_[c] != 0) y[i] = sides_[c] > 0 ? normals_.parts.high(c) : normals_.parts.low(c);
    }
    normals_.parts.clip(y, dim_);
  }

  // The equalities, and the bounds that carry a load. The others do not pin the best points.
  // Right after `minimize`, which has weighed them.
  DR_LARGE void list_face(int* face) const {
    int size = 0;
    for_each_held([&](int c, double pull, double noise) {
      const bool pins = limits_.low[c] == limits_.high[c] || fabs(pull) > noise;
      if (pins) face[size++] = face_entry(shape_, c, pull > 0);
    });
    fill(face + size, -1, face_width(shape_) - size);
  }

  // Violated rows that span all the violated ones, beside the equalities. Returns their number.
  DR_LARGE int list_spanning(int* rows) {
    working_.clear(normals_);
    for (int c = shape_.count; c < given_rows(shape_); ++c) hold(c, 1);
    hold_violated();
    for (int j = 0; j < span_; ++j) rows[j] = working_.held[working_.rank() + j];
    return span_;
  }

  // Returns to a saved optimum, for the derivatives.
  template <class IsViolated>
  DR_FN void restore(const double* y, const int* face, double mu, IsViolated is_violated) {
    mu_ = mu;
    move_to(y);
    working_.restore(normals_, shape_, face);
    measure(0);
    for (int c = 0; c < shape_.count; ++c) violated_[c] = is_violated(c);
    factor();
  }

  // The system of kernels/face_system.hpp, with the violated rows' Gram matrix in place of Q. That
  // may be singular, and p is then the shortest solution. Returns α.
  DR_LARGE double solve(const int* face, const double* g, const double* limits, double* p,
                        double* adjoints) {
    const HeldFace<kDynamic> held{working_, normals_, face};
    copy(g, gradient_, dim_);
    normals_.metric.normal_to_z(gradient_);
    fill(p, 0.0, dim_);
    if (limits) held.load_particular(limits, 1, sides_, p);
    add_hessian_times(p, -1, gradient_);
    solve_on_face(gradient_, step_);
    double alpha = 0;
    if (mu_ > 0) {
      solve_on_face(offset_, work_);
      const double slope = dot(offset_, work_, dim_);
      const double rho = limits ? limits[face_width(shape_)] : 0;
      const double excess = dot(offset_, p, dim_) + dot(offset_, step_, dim_) - rho;
      alpha = slope > 0 ? excess / slope : 0;
      add_scaled(step_, -alpha, work_, dim_);
      add_scaled(gradient_, -alpha, offset_, dim_);
    }
    add_hessian_times(step_, -1, gradient_);
    working_.decompose(gradient_);
    held.store_weights(adjoints);
    add_scaled(p, 1, step_, dim_);
    normals_.metric.point_from_z(p);
    return alpha;
  }

  DR_LARGE void store_multipliers(const int* face, double* multipliers) {
    load_gradient();
    for (int i = 0; i < dim_; ++i) gradient_[i] = -gradient_[i];
    working_.decompose(gradient_);
    HeldFace<kDynamic>{working_, normals_, face}.store_weights(multipliers);
  }

 private:
  enum class Move : std::uint8_t { none, part, whole };
  static constexpr int kMostReleases = 8;  // of one bound without progress, which stops a cycle

  DR_FN static Shape without_metric(Shape s) { return s.metric = false, s; }
  DR_FN double* triangle(int row) const { return triangle_ + Index{row} * (capacity_ + 1); }
  DR_FN const double* span(int j) const { return working_.basis.q(working_.rank() + j); }
  DR_FN bool can_clip() const { return shape_.equalities == 0 && !normals_.metric.is_dense(); }

  DR_FN void move_to(const double* y) {
    copy(y, z_, dim_);
    normals_.metric.point_to_z(z_);
  }

  // A row whose entries are rounded zeros is a zero row, and has no distance. Those are tiny beside
  // the other rows' or in themselves, and put the row far beyond the rest of the set.
  DR_FN void drop_dust(const RoundPart<kDynamic>& round) {
    const Parts& parts = normals_.parts;
    double least_scale = kInfinity;
    for (int c = 0; c < shape_.count; ++c) {
      if (weights_[c] > 0) least_scale = smaller(least_scale, weights_[c]);
    }
    const auto dust = [&](int c) {
      return pow(smaller<double>(parts.matrix_rounding(c), FLT_EPSILON), 0.75);
    };
    const auto is_tiny = [&](int c) {
      const double scale = normals_.scale(c);
      return scale >= 1e11 ||
             (scale >= 1e4 * least_scale && larger(dust(c), 1e-10) * scale >= least_scale);
    };
    // The set's size is that of its hard parts, or else the distance of its nearest true row.
    double hard = shape_.round ? round.radius + max_abs(round.center, dim_) : 0;
    double soft = kInfinity;
    for (int c = 0; c < constraint_count(shape_); ++c) {
      const double limits[] = {fabs(parts.low(c)), fabs(parts.high(c))};
      for (const double limit : limits) {
        const double distance = limit <= DBL_MAX ? limit * normals_.scale(c) : 0;
        if (c >= shape_.count) hard = larger(hard, distance);
        if (c < shape_.count && distance > 0 && !is_tiny(c)) soft = smaller(soft, distance);
      }
    }
    const double size = larger(1.0, larger(hard, soft <= DBL_MAX && !shape_.bounded ? soft : 0));
    for (int c = 0; c < shape_.count; ++c) {
      if (is_tiny(c) && -parts.high(c) * normals_.scale(c) * larger(dust(c), 1e-7) > size)
        weights_[c] = 0;
    }
  }

  DR_FN bool hold(int c, double side) {
    const double height = normals_.scale(c) > 0 ? working_.resolve(c) : 0;
    if (height == 0) return false;
    working_.hold(c, height);
    sides_[c] = side;
    if (c >= normals_.rows()) z_[c - normals_.rows()] = side > 0 ? limits_.high[c] : limits_.low[c];
    return true;
  }

  DR_FN double noise_of(int c) const { return kNoise * (size_ + fabs(limits_.high[c])); }

  // A row counts as violated from `margin` times its rounding on.
  DR_FN void measure(double margin) {
    for (int i = 0; i < dim_; ++i) offset_[i] = z_[i] - center_[i];
    size_ = larger(length(z_, dim_), mu_ > 0 ? level() : 0);
    products(normals_.row(0), shape_.count, dim_, z_, dim_, excess_);
    for (int c = 0; c < shape_.count; ++c) {
      excess_[c] = counts(c) ? excess_[c] - limits_.high[c] : 0;
      violated_[c] = counts(c) && excess_[c] > margin * noise_of(c);
    }
  }

  // Leaves a basis of the violated rows just past the held ones. Those that stand clear come first,
  // so that a nearly parallel pair does not blur the verdict on the rest.
  DR_FN void hold_violated() {
    const int hard = working_.rank();
    bool is_pending = true;
    for (double clear = 1e-2; is_pending; clear = clear > 1e-3 ? 1e-4 : 0) {
      is_pending = false;
      for (int c = 0; c < shape_.count && !working_.is_full(); ++c) {
        const double height = violated_[c] ? working_.resolve(c) : 0;
        if (height > clear) working_.hold(c, height);
        is_pending = is_pending || (height > 0 && height <= clear);
      }
    }
    span_ = working_.rank() - hard;
    is_spanned_ = working_.is_full();
    working_.basis.truncate(hard);
  }

  // The triangle T and its last column t, such that |T u - t| is the residual after the step u.
  DR_LARGE void factor() {
    hold_violated();
    largest_pull_ = 0;
    for (int j = 0; j < span_; ++j) {
      fill(triangle(j), 0.0, span_ + 1);
      triangle(j)[j] = sqrt(mu_);
      triangle(j)[span_] = -sqrt(mu_) * dot(span(j), offset_, dim_);
    }
    for (int c = 0; span_ > 0 && c < shape_.count; ++c) {
      if (!violated_[c]) continue;
      products(span(0), span_, dim_, normals_.row(c), dim_, coordinates_);
      largest_pull_ =
          larger(largest_pull_, weights_[c] * excess_[c] * max_abs(coordinates_, span_));
      coordinates_[span_] = -excess_[c];
      for (int k = 0; k <= span_; ++k) coordinates_[k] *= weights_[c];
      for (int j = 0; j < span_; ++j) rotate_into(triangle(j), j);
    }
  }

  DR_FN void rotate_into(double* row, int j) {
    if (coordinates_[j] == 0) return;
    const double pair[2] = {row[j], coordinates_[j]};
    const double inverse = 1 / length(pair, 2);
    for (int k = j; k <= span_; ++k) {
      const double kept = (pair[0] * row[k] + pair[1] * coordinates_[k]) * inverse;
      coordinates_[k] = (pair[0] * coordinates_[k] - pair[1] * row[k]) * inverse;
      row[k] = kept;
    }
  }

  // Sets `out` to `factor` times the part of v along the face that no violated row sees.
  DR_FN void load_unseen(const double* v, double factor, double* out) {
    if (factor == 0 || is_spanned_) return fill(out, 0.0, dim_);
    const int hard = working_.rank();
    working_.basis.truncate(hard + span_);
    working_.decompose(v);
    working_.basis.truncate(hard);
    for (int i = 0; i < dim_; ++i) out[i] = factor * working_.remainder[i];
  }

  // Adds the step whose product with T is in `coordinates_`.
  DR_FN void add_solved(double* out) {
    for (int j = span_ - 1; j >= 0; --j) {
      const double rest = dot(triangle(j) + j + 1, coordinates_ + j + 1, span_ - j - 1);
      coordinates_[j] = (coordinates_[j] - rest) / triangle(j)[j];
    }
    combine(out, 1, coordinates_, span_, RowsOf{span(0), dim_}, dim_);
  }

  // The inverse of the Hessian on the face, times v.
  DR_LARGE void solve_on_face(const double* v, double* out) {
    load_unseen(v, mu_ > 0 ? 1 / mu_ : 0, out);
    products(span(0), span_, dim_, v, dim_, coordinates_);
    for (int j = 0; j < span_; ++j) {
      const double solved = coordinates_[j] /= triangle(j)[j];
      add_scaled(coordinates_ + j + 1, -solved, triangle(j) + j + 1, span_ - j - 1);
    }
    add_solved(out);
  }

  DR_FN void add_hessian_times(const double* v, double factor, double* out) const {
    add_scaled(out, factor * mu_, v, dim_);
    for (int c = 0; c < shape_.count; ++c) {
      if (!violated_[c]) continue;
      const double along = weights_[c] * weights_[c] * dot(normals_.row(c), v, dim_);
      add_scaled(out, factor * along, normals_.row(c), dim_);
    }
  }

  // Newton's step for the violated rows. False if it is only rounding.
  DR_FN bool find_step() {
    factor();
    load_unseen(offset_, mu_ > 0 ? -1 : 0, step_);
    for (int j = 0; j < span_; ++j) coordinates_[j] = triangle(j)[span_];
    if (mu_ == 0 && max_abs(coordinates_, span_) <= kNoise / 8 * largest_pull_) return false;
    add_solved(step_);
    products(normals_.row(0), shape_.count, dim_, step_, dim_, rates_);
    return length(step_, dim_) > 4 * kEpsilon * size_;
  }

  // The objective's slope and curvature at this share of the step.
  DR_FN void differentiate(double share, double& slope, double& curvature) const {
    curvature = mu_ * dot(step_, step_, dim_);
    slope = mu_ * dot(offset_, step_, dim_) + share * curvature;
    for (int c = 0; c < shape_.count; ++c) {
      const double excess = excess_[c] + share * rates_[c];
      const double rate = excess > 0 ? weights_[c] * weights_[c] * rates_[c] : 0;
      slope += rate * excess;
      curvature += rate * rates_[c];
    }
  }

  // The share of the step, up to `most`, at which the objective is least. Its slope is piecewise
  // linear, so Newton's steps in a bracket end on the root.
  DR_FN double line_search(double most) const {
    double from = 0;
    double to = most;
    double share = most;
    for (int step = 0; step < 100; ++step) {
      double slope = 0;
      double curvature = 0;
      differentiate(share, slope, curvature);
      if (slope <= 0 && share == most) break;
      (slope > 0 ? to : from) = share;
      const double next = share - slope / curvature;
      if (fabs(next - share) <= kNoise * share || to - from <= kNoise * to) break;
      share = next > from && next < to ? next : (from + to) / 2;
    }
    return share;
  }

  DR_FN double objective_at(const double* z) const {
    double sum = 0;
    for (int i = 0; i < dim_; ++i) sum += mu_ * (z[i] - center_[i]) * (z[i] - center_[i]);
    for (int c = 0; c < shape_.count; ++c) {
      const double excess = counts(c) ? normals_.value(c, z) - limits_.high[c] : 0;
      sum += excess > 0 ? weights_[c] * weights_[c] * excess * excess : 0;
    }
    return sum;
  }

  // Where the bounds are all there is, a clipped step can meet many of them at once.
  DR_LARGE bool take_clipped_step(double blocked_at) {
    const int first = normals_.rows();
    for (int i = 0; i < dim_; ++i) work_[i] = z_[i] + blocked_at * step_[i];
    const double to_beat = smaller(objective_at(work_), objective_at(z_)) * (1 - kNoise);
    for (int divisor = 1; divisor <= 64 && blocked_at * divisor < 1; divisor *= 4) {
      const double share = 1.0 / divisor;
      for (int i = 0; i < dim_; ++i) {
        work_[i] = smaller(larger(z_[i] + share * step_[i], limits_.low[first + i]),
                           limits_.high[first + i]);
      }
      if (!(objective_at(work_) < to_beat)) continue;
      copy(work_, z_, dim_);
      for (int i = 0, c = first; i < dim_; ++i, ++c) {
        if (step_[i] == 0 || z_[i] != (step_[i] > 0 ? limits_.high[c] : limits_.low[c])) continue;
        sides_[c] = step_[i] > 0 ? 1 : -1;
        working_.fix(i);
      }
      return true;
    }
    return false;
  }

  // The first bound in the way that the held constraints do not imply, or -1. It cuts `share`.
  DR_FN int ratio_test(double& share, double& side) {
    const double noise = kNoise * length(step_, dim_);
    int blocking = -1;
    for (int c = given_rows(shape_); c < constraint_count(shape_); ++c) {
      const double rate = sides_[c] == 0 ? normals_.value(c, step_) : 0;
      if (fabs(rate) <= noise) continue;
      const double room = (rate > 0 ? limits_.high[c] : limits_.low[c]) - normals_.value(c, z_);
      const double reach = larger(room / rate, 0.0);
      if (!(reach < share) || (!can_clip() && working_.resolve(c) == 0)) continue;
      share = reach, side = rate > 0 ? 1 : -1, blocking = c;
    }
    return blocking;
  }

  DR_FN Move take_step() {
    double most = 1;
    double side = 0;
    const int blocking = ratio_test(most, side);
    if (blocking >= 0 && can_clip() && take_clipped_step(most)) return progress(), Move::part;
    bool keeps_rows = true;
    for (int c = 0; keeps_rows && c < shape_.count; ++c) {
      const double excess = excess_[c] + most * rates_[c];
      keeps_rows = !counts(c) || (violated_[c] ? -excess : excess) <= 2 * noise_of(c);
    }
    const double share = keeps_rows || most == 0 ? most : line_search(most);
    add_scaled(z_, share, step_, dim_);
    const bool has_moved = share * length(step_, dim_) > kNoise * size_;
    if (has_moved) progress();
    if (blocking >= 0 && share == most) return hold(blocking, side), Move::part;
    return keeps_rows ? Move::whole : has_moved ? Move::part : Move::none;
  }

  DR_FN void progress() { fill(releases_, 0, constraint_count(shape_)); }

  DR_FN void load_gradient() {
    for (int i = 0; i < dim_; ++i) gradient_[i] = mu_ * offset_[i];
    for (int c = 0; c < shape_.count; ++c) {
      const double pull = weights_[c] * weights_[c] * excess_[c];
      if (violated_[c]) add_scaled(gradient_, pull, normals_.row(c), dim_);
    }
  }

  // Splits the gradient among the held constraints, and leaves its rounding in `work_`.
  DR_LARGE void weigh_bounds() {
    measure(0);
    load_gradient();
    fill(work_, mu_ * kNoise * (size_ + level()), dim_);
    for (int c = 0; c < shape_.count; ++c) {
      if (!violated_[c]) continue;
      const double rounding = smaller<double>(normals_.parts.matrix_rounding(c), FLT_EPSILON);
      const double blur =
          weights_[c] * weights_[c] * (kRoundings * rounding * excess_[c] + noise_of(c));
      for (int i = 0; i < dim_; ++i) work_[i] += blur * fabs(normals_.row(c)[i]);
    }
    working_.decompose(gradient_);
  }

  // Calls `visit(constraint, the gradient's weight on its normal, the rounding of that)`.
  template <class Visit>
  DR_FN void for_each_held(Visit visit) const {
    double shared = 0;
    for (int i = 0; working_.rank() > 0 && i < dim_; ++i)
      shared = larger(shared, working_.free[i] * work_[i]);
    shared *= working_.basis.conditioning();
    for (int j = 0; j < working_.rank(); ++j) visit(working_.held[j], working_.exchange[j], shared);
    for (int i = 0, c = normals_.rows(); working_.fixed > 0 && i < dim_; ++i, ++c) {
      if (sides_[c] != 0) visit(c, working_.axis_exchange[i], shared + work_[i]);
    }
  }

  // Rows that only hold back the rounding of the others' pulls do not count as violated.
  DR_FN void keep_clear_violations() {
    for (int i = 0; i < dim_; ++i) step_[i] = working_.free[i] * work_[i];
    const double blur = 64 * length(step_, dim_);
    for (int c = 0; c < shape_.count; ++c) {
      violated_[c] = excess_[c] > noise_of(c) && weights_[c] * weights_[c] * excess_[c] > blur;
    }
  }

  // Lets go of the bound that most holds the point back, if any does.
  DR_LARGE bool release() {
    weigh_bounds();
    int worst = -1;
    double most = 0;
    for_each_held([&](int c, double pull, double noise) {
      const bool may_go = limits_.low[c] != limits_.high[c] && releases_[c] < kMostReleases;
      if (may_go && sides_[c] * pull > larger(noise, most)) worst = c, most = sides_[c] * pull;
    });
    if (worst < 0) return false;
    sides_[worst] = 0;
    ++releases_[worst];
    if (worst >= normals_.rows()) working_.release_axis(worst - normals_.rows());
    for (int j = 0; j < working_.rank(); ++j) {
      if (working_.held[j] == worst) working_.release_row(j);
    }
    return true;
  }

  Shape shape_;
  int dim_, capacity_;
  Normals<kDynamic> normals_;
  Limits limits_;
  WorkingSet<kDynamic> working_;
  // For each inequality: its Euclidean distance for a unit in z, or 0 if it does not count; how far
  // z lies beyond it; and how fast the step changes that.
  double *weights_, *excess_, *rates_;
  bool* violated_;
  double* sides_;  // for each constraint: 1 if it is held at its high limit, -1 at its low, or 0
  int* releases_;
  double *triangle_, *coordinates_;
  double *z_, *center_, *offset_, *step_, *gradient_, *work_;
  double mu_ = 0, size_ = 0;
  double largest_pull_ = 0;  // of a violated row along the face, to which t's rounding is due
  int span_ = 0;
  bool is_spanned_ = false;  // whether the violated rows leave the face no direction
};

}  // namespace drpinn
