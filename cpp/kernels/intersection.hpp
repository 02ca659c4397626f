// The y with the least (y - x)' Q (y - x) among those with G y <= h, E y = e and lower <= y <=
// upper in one ellipsoid. `part` lists the parameters; a polyhedron has only the first two. Saves
// the face, and the ellipsoid's multiplier μ, which is infinite where it just touches the rest.
//
// For a given μ what is left is a projection in the metric Q + μ S, so the ellipsoid adds a search
// along one line.
#pragma once

#include "kernels/adjoint.hpp"
#include "kernels/dual_active_set.hpp"
#include "kernels/knapsack.hpp"
#include "kernels/round_part.hpp"

namespace drpinn {

DR_FN void clip_to_bounds(Parameters set, Shape s, double* y) {
  for (int i = 0; s.bounded && i < s.dim; ++i) {
    y[i] = smaller(larger(y[i], set[part::lower][i]), set[part::upper][i]);
  }
}

template <int D>
class Intersection {
 public:
  static constexpr int kDim = D;

  DR_FN static Layout layout(Shape s) {
    const Index d = s.dim;
    const double rows = Normals<D>::most_rows(s);
    const double cost = 50 + 8.0 * s.dim + smaller<double>(rows, s.dim) * (30 + 0.2 * rows * s.dim);
    return {{s.count * d, s.count, s.equalities * d, s.equalities, d, d, d * d, d, d * d, d, 1},
            face_width(s),
            s.round ? 1 : 0,
            cost * (s.round ? 4 : 1)};
  }

  DR_FN Intersection(Shape s, Arena& arena)
      : shape_(s),
        dim_{s.dim},
        normals_(s, arena),
        limits_(s, arena),
        solver_(s, arena),
        round_(s, arena),
        face_(arena, face_width(s)),
        offset_(arena, s.dim),
        outward_(arena, s.dim),
        drift_(arena, s.dim),
        work_(arena, s.dim),
        prices_(arena, WorkingSet<D>::capacity(s)),
        upstream_(arena, s.dim),
        unused_(arena, s.dim) {}

  DR_FN Outcome bind(Parameters set) {
    Outcome outcome = bind_matrices(set);
    if (!outcome.failed()) outcome = limits_.bind(set, normals_);
    return outcome;
  }

  DR_FN bool takes_masked(const double* x) const {
    return is_knapsack() && !shape_.metric && !shape_.round && is_masked(x, dim_);
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    if (limits_.contradictory) return {Fault::empty, 0};
    Fault fault = Fault::none;
    if (shape_.round) {
      double mu = 0;
      fault = search(x, y, mu);
      for (int j = 0; state.face && j < face_width(shape_); ++j) state.face[j] = face_[j];
      if (state.dual) state.dual[0] = mu;
    } else {
      copy(x, y, dim_);
      fault = solve(y, state.face);
    }
    clip_to_bounds(set_, shape_, y);
    return {fault, 0};
  }

  DR_LARGE void pull_back(Parameters set, const Saved& saved, const double* g, double* gx,
                          Gradients gradients) {
    bind_matrices(set);
    const double mu = shape_.round ? saved.dual[0] : 0;
    // Where it touches, the answer is the rest's nearest point to the centre, whatever x and Q.
    const bool touches = mu > DBL_MAX;
    const double price = touches ? 1 : mu;
    const GivenMetric given{set[part::metric], dim_};
    WorkingSet<D>& working = solver_.working;
    weigh(mu);
    working.restore(normals_, shape_, saved.face);
    if (mu > 0) measure(saved.y);
    if (wants_prices(gradients)) {
      given.times(saved.residual, work_);
      for (int i = 0; mu > 0 && i < dim_; ++i)
        work_[i] = (touches ? 0 : work_[i]) - price * outward_[i];
      normals_.metric.normal_to_z(work_);
      working.decompose(work_);
      copy(working.exchange, prices_, working.rank());
    }
    copy(g, work_, dim_);
    normals_.metric.normal_to_z(work_);
    double adjoint = 0;
    if (mu > 0 && !touches) {
      const double height = along_face();
      adjoint = height > 0 ? dot(drift_, work_, dim_) / (height * height) : 0;
      add_scaled(work_, -adjoint, outward_, dim_);
    }
    working.decompose(work_);
    double* p = working.remainder;
    normals_.metric.point_from_z(p);
    for (int i = 0; stiffness_ != 1 && i < dim_; ++i) p[i] /= stiffness_;
    given.times(p, gx);
    if (touches) fill(gx, 0.0, dim_);
    if (!touches) credit_metric(dim_, p, saved.residual, gradients);
    if (mu > 0) round_.pull_back(offset_, p, price, adjoint, gradients);
    if (wants_adjoints(gradients)) credit_face(saved, p, gradients);
  }

  // The distance is Euclidean. Its gradient in the parameters is the projection's for -2 (x - y).
  DR_FN void pull_back_distance(Parameters set, const Saved& saved, double g, Gradients gradients) {
    for (int i = 0; i < dim_; ++i) upstream_[i] = -2 * g * saved.residual[i];
    pull_back(set, saved, upstream_, unused_, gradients);
  }

 private:
  static constexpr int kMostSearches = 200;

  DR_FN bool is_knapsack() const {
    return normals_.rows() == 1 && Normals<D>::given_rows(shape_) == 1 && shape_.bounded &&
           !normals_.metric.is_dense();
  }

  // Points that differ only in their right-hand sides share the work on the matrices.
  DR_FN Outcome bind_matrices(Parameters set) {
    set_ = set;
    if (shape_.round) {
      const Outcome outcome = round_.bind(set);
      if (outcome.failed()) return outcome;
    }
    const double* now[3] = {set[part::G], set[part::E], set[part::metric]};
    if (mu_ == 0 && now[0] == matrices_[0] && now[1] == matrices_[1] && now[2] == matrices_[2])
      return {};
    for (int k = 0; k < 3; ++k) matrices_[k] = now[k];
    const Outcome outcome = normals_.bind(set);
    mu_ = outcome.failed() ? NAN : 0;
    return outcome;
  }

  DR_FN Fault solve(double* y, int* face) {
    normals_.metric.point_to_z(y);
    Fault fault = Fault::none;
    if (is_knapsack()) {
      fault = Knapsack(shape_, normals_.row(0), limits_).solve(y, face);
      if (!all_finite(y, dim_)) return Fault::no_answer;  // it needs a masked variable to move
    } else {
      fault = solver_.solve(normals_, limits_, y, face);
    }
    normals_.metric.point_from_z(y);
    return fault;
  }

  struct Weighed {
    GivenMetric given;
    const RoundPart<D>* round;
    double mu;
    DR_FN double operator()(int i, int j) const {
      return mu > DBL_MAX ? round->entry(i, j) : given(i, j) + mu * round->entry(i, j);
    }
  };

  // Makes the metric Q + μ S, as `stiffness_` times that of `normals_`. False if it is singular.
  DR_FN bool weigh(double mu) {
    const bool is_uniform = !shape_.round || (round_.is_ball && !shape_.metric);
    stiffness_ = is_uniform && mu <= DBL_MAX ? 1 + mu : 1;
    return is_uniform || mu == mu_ || refactor(mu);
  }

  DR_LARGE bool refactor(double mu) {
    mu_ = NAN;
    const Weighed entry{{set_[part::metric], dim_}, &round_, mu};
    if (!normals_.metric.factor(entry, shape_.metric || shape_.rotated, 0)) return false;
    normals_.transform(set_);
    limits_.bind(set_, normals_);
    mu_ = mu;
    return true;
  }

  // Sets `offset_` to y - c and `outward_` to S times that, and returns their product.
  DR_FN double measure(const double* y) {
    for (int i = 0; i < dim_; ++i) offset_[i] = y[i] - round_.center[i];
    return round_.times(offset_, outward_);
  }

  // Takes `outward_` to z, and sets `drift_` to its part along the face, whose length it returns.
  DR_FN double along_face() {
    normals_.metric.normal_to_z(outward_);
    const double height = solver_.working.decompose(outward_);
    copy(solver_.working.remainder, drift_, dim_);
    return height > kNoise * length(outward_, dim_) ? height : 0;
  }

  // The answer for this μ is the projection of c + (Q + μ S)⁻¹ Q (x - c).
  DR_LARGE Fault solve_at(double mu, const double* x, double* y) {
    if (!weigh(mu)) return Fault::no_convergence;
    copy(mu > 0 ? round_.center : x, y, dim_);
    if (mu > 0 && mu <= DBL_MAX) {
      for (int i = 0; i < dim_; ++i) offset_[i] = x[i] - y[i];
      GivenMetric{set_[part::metric], dim_}.times(offset_, work_);
      normals_.metric.normal_to_z(work_);
      normals_.metric.point_from_z(work_);
      add_scaled(y, 1 / stiffness_, work_, dim_);
    }
    return solve(y, face_);
  }

  // On one face the squared level is about floor + varying / m², where m grows as μ does; for a
  // ball that is exact. Returns the step in μ to where it meets ρ², or NaN if the floor is higher.
  DR_LARGE double step_on_face(double level) {
    solver_.working.restore(normals_, shape_, face_);
    const double height = along_face();
    normals_.metric.point_from_z(drift_);
    const double m = stiffness_ * height * height / round_.times(drift_, work_);
    const double varying = m * height * height / stiffness_;
    const double room = round_.radius * round_.radius - (level - varying);
    return height > 0 && room > 4 * kNoise * level ? m * (sqrt(varying / room) - 1) : NAN;
  }

  DR_LARGE Fault search(const double* x, double* y, double& mu) {
    const double radius = round_.radius;
    const double scale = radius + sqrt(round_.times(round_.center, work_));
    double below = 0;
    double above = kInfinity;
    bool meets_interior = false;
    for (int step = 0; step < kMostSearches; ++step) {
      Fault fault = solve_at(mu, x, y);
      if (fault != Fault::none) return fault;
      const double level = measure(y);
      const double excess = sqrt(level) - radius;
      if ((mu == 0 && excess < 0) || (radius > 0 && fabs(excess) <= 8 * kEpsilon * scale))
        return Fault::none;
      (excess > 0 ? below : above) = mu;
      double next = radius > 0 ? mu + step_on_face(level) : NAN;
      // Rounding in the level, amplified by the face, can keep it from ever getting that near.
      const bool is_stalled =
          fabs(next - mu) <= 8 * kEpsilon * mu || above - below <= 8 * kEpsilon * below;
      if (is_stalled || (step > 8 && radius > 0 && fabs(excess) <= kNoise * step * scale)) {
        return fabs(excess) <= 1e-8 * scale ? Fault::none : Fault::no_convergence;
      }
      if (!(next > below && next < above)) {
        if (above > DBL_MAX && !meets_interior && weigh(kInfinity)) {
          fault = solve_at(kInfinity, x, y);
          if (fault != Fault::none) return fault;
          const double gap = sqrt(measure(y)) - radius;
          if (gap > (WorkingSet<D>::kRoundings * limits_.rounding + 4 * kNoise) * scale)
            return Fault::empty;
          if (gap >= -4 * kNoise * scale) return mu = kInfinity, Fault::none;
        }
        meets_interior = true;
        const double unit = GivenMetric{set_[part::metric], dim_}(0, 0);
        next = above > DBL_MAX ? 16 * (below + unit)
               : below > 0     ? sqrt(below) * sqrt(above)
                               : above / 16;
      }
      mu = next;
    }
    return Fault::no_convergence;
  }

  DR_FN void credit_face(const Saved& saved, const double* p, Gradients gradients) const {
    const WorkingSet<D>& working = solver_.working;
    const int size = face_size(saved.face, face_width(shape_));
    for (int j = 0, slot = 0; j < size; ++j) {
      const int c = constraint_of(shape_, saved.face[j]);
      const double scale = normals_.scale(c);
      if (c >= normals_.rows()) {
        credit_constraint(shape_, saved.face[j], scale * working.axis_exchange[c - normals_.rows()],
                          0, p, saved.y, gradients);
      } else if (slot < working.rank() && working.held[slot] == c) {
        const double price = wants_prices(gradients) ? scale * prices_[slot] : 0;
        credit_constraint(shape_, saved.face[j], scale * working.exchange[slot++], price, p,
                          saved.y, gradients);
      }
    }
  }

  Shape shape_;
  Dimension<D> dim_;
  Normals<D> normals_;
  Limits limits_;
  DualActiveSet<D> solver_;
  RoundPart<D> round_;
  Buffer<int, D> face_;
  Buffer<double, D> offset_, outward_, drift_, work_, prices_, upstream_, unused_;
  Parameters set_ = nullptr;
  const double* matrices_[3] = {};
  double mu_ = NAN;  // for which `normals_` stand
  double stiffness_ = 1;
};

template <int D>
inline constexpr int kParametersOf<Intersection<D>> = kMaxParameters;
template <int D>
inline constexpr bool kTakesMasks<Intersection<D>> = true;

}  // namespace drpinn
