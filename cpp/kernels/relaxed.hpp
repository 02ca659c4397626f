// An intersection that answers even where it is empty. Its inequalities are then relaxed by the
// least sum of squared distances that leaves a point, and the other parts stay hard.
//
// That is two problems in turn. kernels/least_violation.hpp finds one best point, the anchor. All
// the best points violate each row equally, so the answer is a projection onto a set that is
// written around the anchor, and that therefore cannot be empty. Where the round part holds the
// anchor back, it is the only best point.
#pragma once

#include "kernels/intersection.hpp"
#include "kernels/least_violation.hpp"

namespace drpinn {

class Relaxed {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) {
    Layout sizes = Intersection<kDynamic>::layout(s);
    sizes.cost *= s.relaxes ? 8 : 1;
    return sizes;
  }

  DR_FN static int width_of_system(Shape s) { return system_width(s); }

  DR_FN Relaxed(Shape s, Arena& arena)
      : shape_(s),
        dim_(s.dim),
        width_(face_width(s)),
        plain_(s, arena),
        least_(s, arena),
        limits_(arena.take<double>(given_rows(s))),
        lower_(arena.take<double>(s.dim)),
        upper_(arena.take<double>(s.dim)),
        center_(arena.take<double>(s.dim)),
        anchor_(arena.take<double>(s.dim)),
        work_(arena.take<double>(s.dim)),
        other_(arena.take<double>(s.dim)),
        p_(arena.take<double>(s.dim)),
        adjoints_(arena.take<double>(width_)),
        multipliers_(arena.take<double>(width_)),
        spanning_(arena.take<int>(smaller(s.dim, s.count))) {}

  DR_FN Outcome bind(Parameters set) { return plain_.bind(set_ = set); }
  DR_FN bool takes_masked(const double* x) const { return plain_.takes_masked(x); }

  DR_LARGE Outcome project(const double* x, double* y, State state) {
    const Outcome outcome = plain_.project(x, y, state);
    if (!relaxed::may_help(outcome.fault)) return outcome;
    const Fault fault = relax(x, y, state);
    plain_.bind(set_);
    return {fault, 0};
  }

  DR_LARGE void pull_back(Parameters set, const Saved& saved, const double* g, double* gx,
                          Gradients gradients) {
    if (!is_relaxed(saved)) return plain_.pull_back(set, saved, g, gx, gradients);
    const Parts parts(shape_, set);
    double* to_anchor = other_;
    copy(g, to_anchor, dim_);
    fill(gx, 0.0, dim_);
    if (saved.dual[relaxed::mu] == 0) {
      FaceSystem<kDynamic>& system = plain_.system;
      system.restore(plain_.linear, set, saved);
      system.pull_back(plain_.linear, saved, g, gx, gradients);
      fill(to_anchor, 0.0, dim_);
      for (int j = 0; j < width_ && saved.face[j] >= 0; ++j) {
        // A violated row's limit is its value at the anchor.
        const bool follows = is_violated(saved, saved.face[j]);
        system.credit(saved, j, follows ? 0 : system.adjoints[j], gradients);
        if (follows) add_scaled(to_anchor, system.adjoints[j], parts.row(saved.face[j]), dim_);
      }
    }
    pull_back_anchor(parts, saved, to_anchor, gradients);
  }

  DR_FN void pull_back_distance(Parameters set, const Saved& saved, double g, Gradients gradients) {
    for (int i = 0; i < dim_; ++i) lower_[i] = -2 * g * saved.residual[i];
    pull_back(set, saved, lower_, upper_, gradients);
  }

  DR_LARGE void solve_face(Parameters set, const Saved& saved, System system, const double* right,
                           double* unknowns) {
    if (system == System::projection) return plain_.solve_face(set, saved, right, unknowns);
    if (!is_relaxed(saved)) return fill(unknowns, 0.0, system_width(shape_));
    restore_anchor(set, saved);
    unknowns[dim_ + width_] =
        least_.solve(saved.face + width_, right, right + dim_, unknowns, unknowns + dim_);
  }

 private:
  DR_FN bool is_relaxed(const Saved& saved) const {
    return shape_.relaxes && saved.dual[relaxed::flag] != 0;
  }

  DR_FN bool is_violated(const Saved& saved, int c) const {
    const int* words = saved.face + 2 * width_;
    return c < shape_.count &&
           (words[c / relaxed::kBitsPerWord] >> c % relaxed::kBitsPerWord & 1) != 0;
  }

  DR_LARGE Fault relax(const double* x, double* y, State state) {
    const RoundPart<kDynamic>& round = plain_.linear.round;
    if (!least_.bind(set_, round)) return Fault::flat;
    // The hard parts' point nearest the origin is a start that does not depend on x.
    double touch = 0;
    bind_hard_parts();
    fill(work_, 0.0, dim_);
    Fault fault = plain_.project(work_, anchor_, {nullptr, &touch}).fault;
    if (fault == Fault::empty) {  // or they hold rounded zeros, to which only x gives a scale
      for (int i = 0; i < dim_; ++i) work_[i] = smaller(larger(x[i], -kLargestUnit), kLargestUnit);
      fault = plain_.project(work_, anchor_, {nullptr, &touch}).fault;
    }
    if (fault != Fault::none) return fault == Fault::empty ? Fault::hard_parts_empty : fault;
    if (state.face) fill(state.face + width_, -1, width_);
    if (touch > DBL_MAX) return plain_.project(x, y, state).fault;  // their only point

    least_.start(anchor_);
    if (!least_.minimize(0)) return Fault::no_convergence;
    if (state.face) save(state, 0);
    fault = project_around_anchor(x, y, state);
    if (!shape_.round || !relaxed::may_help(fault)) return fault;

    plain_.bind(set_);
    least_.start(anchor_);
    double mu = 0;
    if (!press_on_round_part(mu)) return Fault::no_convergence;
    least_.store_point(y);
    if (state.face) {
      save(state, mu);
      fill(state.face, -1, width_);
      state.dual[0] = 0;
    }
    return Fault::none;
  }

  DR_FN void save(State state, double mu) {
    int* words = state.face + 2 * width_;
    fill(words, 0, relaxed::words(shape_));
    for (int c = 0; c < shape_.count; ++c) {
      words[c / relaxed::kBitsPerWord] |= static_cast<int>(least_.is_violated(c))
                                          << c % relaxed::kBitsPerWord;
    }
    least_.list_face(state.face + width_);
    state.dual[relaxed::flag] = 1, state.dual[relaxed::mu] = mu;
  }

  DR_FN void bind_hard_parts() {
    for (int p = 0; p < kMaxParameters; ++p) derived_[p] = set_[p];
    fill(limits_, kInfinity, shape_.count);
    derived_[part::h] = limits_, derived_[part::h2] = limits_ + block_of(shape_, 1).first;
    plain_.bind(derived_);
  }

  // A few violated rows stand for all of them, as equalities.
  DR_LARGE Fault project_around_anchor(const double* x, double* y, State state) {
    const Parts parts(shape_, set_);
    Limits& limits = plain_.linear.limits;
    least_.store_point(anchor_);
    limits.pinned = spanning_, limits.pinned_count = least_.list_spanning(spanning_);
    for (int c = 0; c < shape_.count; ++c) {
      const bool stays = least_.counts(c) && !least_.is_violated(c);
      limits_[c] = stays ? larger(parts.high(c) - parts.value(c, anchor_), 0.0) : kInfinity;
    }
    for (int j = 0; j < limits.pinned_count; ++j) limits_[spanning_[j]] = 0;
    fill(limits_ + shape_.count, 0.0, shape_.equalities);
    derived_[part::e] = limits_ + shape_.count,
    derived_[part::e2] = limits_ + block_of(shape_, 3).first;
    for (int i = 0; i < dim_; ++i) {
      work_[i] = x[i] - anchor_[i];
      center_[i] = shape_.round ? plain_.linear.round.center[i] - anchor_[i] : 0;
      if (!shape_.bounded) continue;
      lower_[i] = smaller(set_[part::lower][i] - anchor_[i], 0.0);
      upper_[i] = larger(set_[part::upper][i] - anchor_[i], 0.0);
    }
    derived_[part::lower] = lower_, derived_[part::upper] = upper_,
    derived_[part::center] = center_;
    plain_.bind(derived_);
    plain_.linear.normals.parts.origin = anchor_;
    const Fault fault = plain_.project(work_, y, state).fault;
    plain_.linear.normals.parts.origin = nullptr;
    limits.pinned_count = 0;
    for (int i = 0; i < dim_; ++i) {
      const bool is_low = shape_.bounded && y[i] == lower_[i];
      const bool is_high = shape_.bounded && y[i] == upper_[i];
      y[i] = is_low ? set_[part::lower][i] : is_high ? set_[part::upper][i] : anchor_[i] + y[i];
    }
    parts.clip(y, dim_);
    return fault;
  }

  // Finds the μ at which the best point lies on the round part, by Newton's steps on 1 / level in a
  // bracket. It ends on that point, or just inside.
  DR_LARGE bool press_on_round_part(double& mu) {
    const double radius = plain_.linear.round.radius;
    const double noise = 8 * kEpsilon * (radius + max_abs(plain_.linear.round.center, dim_));
    double below = 0;
    double above = kInfinity;
    mu = 1;
    for (int step = 0; step < 300; ++step) {
      if (!least_.minimize(mu)) return false;
      const double level = least_.level();
      const bool is_stalled = above - below <= kNoise * below || mu < 1e-30;
      if (fabs(level - radius) <= noise * (1 + step) || (is_stalled && level <= radius))
        return true;
      (level > radius ? below : above) = mu;
      const double next = mu + level * (level - radius) / (radius * least_.level_slope());
      const bool trusts_newton = next > below && next < above && (step < 20 || step % 2 == 0);
      mu = is_stalled        ? above
           : trusts_newton   ? next
           : above > DBL_MAX ? 256 * below
           : below > 0       ? sqrt(below) * sqrt(above)
                             : above / 256;
    }
    return false;
  }

  DR_FN void restore_anchor(Parameters set, const Saved& saved) {
    plain_.linear.bind_matrices(set);
    least_.bind(set, plain_.linear.round);
    least_.restore(saved.y, saved.face + width_, saved.dual[relaxed::mu],
                   [&](int c) { return is_violated(saved, c); });
  }

  // The answer is itself a best point, so it serves as the anchor. A violated row a, b pulls on it
  // with (a · y - b) a / |a|², whose derivative gives the three terms of that row's gradient.
  DR_LARGE void pull_back_anchor(const Parts& parts, const Saved& saved, const double* g,
                                 Gradients gradients) {
    const int* face = saved.face + width_;
    restore_anchor(parts.set, saved);
    const double alpha = least_.solve(face, g, nullptr, p_, adjoints_);
    least_.store_multipliers(face, multipliers_);
    for (int j = 0; j < width_ && face[j] >= 0; ++j) {
      credit_constraint(shape_, face[j], adjoints_[j], multipliers_[j], p_, saved.y, gradients);
    }
    for (int c = 0; c < shape_.count; ++c) {
      if (!is_violated(saved, c)) continue;
      const double* row = parts.row(c);
      const double scale = 1 / length(row, dim_);
      const double pull = (parts.value(c, saved.y) - parts.high(c)) * scale * scale;
      const double adjoint = dot(row, p_, dim_) * scale * scale;
      for (int i = 0; i < dim_; ++i) work_[i] = saved.y[i] - 2 * pull * row[i];
      credit_constraint(shape_, c, adjoint, pull, p_, work_, gradients);
    }
    if (saved.dual[relaxed::mu] == 0) return;
    for (int i = 0; i < dim_; ++i) work_[i] = saved.y[i] - plain_.linear.round.center[i];
    plain_.linear.round.pull_back(work_, p_, saved.dual[relaxed::mu], alpha, gradients);
  }

  Shape shape_;
  int dim_, width_;
  Intersection<kDynamic> plain_;
  LeastViolation least_;
  double *limits_, *lower_, *upper_, *center_;  // of the set around the anchor
  double *anchor_, *work_, *other_, *p_, *adjoints_, *multipliers_;
  int* spanning_;
  Parameters set_ = nullptr;
  const double* derived_[kMaxParameters] = {};
};

template <>
inline constexpr int kParametersOf<Relaxed> = kMaxParameters;
template <>
inline constexpr bool kTakesMasks<Relaxed> = true;
template <>
inline constexpr bool kSolvesFaces<Relaxed> = true;

}  // namespace drpinn
