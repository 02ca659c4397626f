// The y with the least (y - x)' Q (y - x) among those with G y <= h, E y = e and lower <= y <=
// upper in one ellipsoid. `part` lists the parameters; a polyhedron has only the first two. Saves
// the face, and the ellipsoid's multiplier μ, which is infinite where it just touches the rest.
//
// For a given μ what is left is a projection in the metric Q + μ S, so the ellipsoid adds a search
// along one line.
#pragma once

#include "kernels/face_system.hpp"

namespace drpinn {

// What kernels/relaxed.hpp saves after an intersection's own. The face is followed by that of the
// hard parts, and by a bit for each inequality that is violated.
namespace relaxed {
enum : std::uint8_t { flag = 1, mu, duals };
constexpr int kBitsPerWord = 31;
DR_FN int words(Shape s) { return (s.count + kBitsPerWord - 1) / kBitsPerWord; }
// A set that is all but empty can fail in the other two ways.
DR_FN bool may_help(Fault fault) {
  return fault == Fault::empty || fault == Fault::no_convergence || fault == Fault::inaccurate;
}
}  // namespace relaxed

template <int D>
class Intersection {
 public:
  static constexpr int kDim = D;

  DR_FN static Layout layout(Shape s) {
    const Index d = s.dim;
    const double rows = most_rows(s);
    const double cost = 50 + 8.0 * s.dim + smaller<double>(rows, s.dim) * (30 + 0.2 * rows * s.dim);
    Layout sizes{{0, 0, 0, 0, d, d, d * d, d, d * d, d, larger(s.roundings, 1)},
                 s.relaxes ? 2 * face_width(s) + relaxed::words(s) : face_width(s),
                 s.relaxes ? int{relaxed::duals} : static_cast<int>(s.round),
                 cost * (s.round ? 4 : 1)};
    for (int number = 0; number < kBlocks; ++number) {
      const Block block = block_of(s, number);
      sizes.parameter[block.matrix] = block.rows * d;
      sizes.parameter[block.limits()] = block.rows;
    }
    return sizes;
  }

  DR_FN Intersection(Shape s, Arena& arena)
      : linear(s, arena),
        system(s, arena),
        shape_(s),
        dim_{s.dim},
        face_(arena, face_width(s)),
        work_(arena, s.dim),
        unused_(arena, s.dim) {}

  DR_FN Outcome bind(Parameters set) { return linear.bind(set); }

  DR_FN bool takes_masked(const double* x) const {
    return shape_.bounded && !shape_.metric && !shape_.round && is_masked(x, dim_);
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    if (linear.limits.contradictory) return {Fault::empty, 0};
    Fault fault = Fault::none;
    if (shape_.round) {
      double mu = 0;
      fault = search(x, y, mu);
      for (int j = 0; state.face && j < face_width(shape_); ++j) state.face[j] = face_[j];
      if (state.dual) state.dual[0] = mu;
    } else {
      fault = solve_at(0, x, y, state.face);
      if (fault != Fault::none && !all_finite(x, dim_)) fault = judge_mask(fault, x, y);
    }
    linear.normals.parts.clip(y, dim_);
    return {fault, 0};
  }

  DR_LARGE void pull_back(Parameters set, const Saved& saved, const double* g, double* gx,
                          Gradients gradients) {
    system.restore(linear, set, saved);
    system.pull_back(linear, saved, g, gx, gradients);
    const int size = wants_adjoints(gradients) ? face_size(saved.face, face_width(shape_)) : 0;
    for (int j = 0; j < size; ++j) system.credit(saved, j, system.adjoints[j], gradients);
  }

  // The distance is Euclidean. Its gradient in the parameters is the projection's for -2 (x - y).
  DR_FN void pull_back_distance(Parameters set, const Saved& saved, double g, Gradients gradients) {
    for (int i = 0; i < dim_; ++i) work_[i] = -2 * g * saved.residual[i];
    pull_back(set, saved, work_, unused_, gradients);
  }

  // From (g, r, ρ) to (p, a, α), as kernels/face_system.hpp names them.
  DR_LARGE void solve_face(Parameters set, const Saved& saved, const double* right,
                           double* unknowns) {
    system.restore(linear, set, saved);
    unknowns[system_width(shape_) - 1] = system.solve(linear, saved.face, right, right + dim_);
    copy(system.p, unknowns, dim_);
    copy(system.adjoints, unknowns + dim_, face_width(shape_));
  }

  LinearPart<D> linear;
  FaceSystem<D> system;

 private:
  static constexpr int kMostSearches = 400;

  DR_LARGE Fault solve_at(double mu, const double* x, double* y, int* face) {
    return linear.project(mu, x, y, face);
  }

  // A masked variable stays on its lower bound. If the set has points, but none there, then the
  // point has no answer.
  DR_LARGE Fault judge_mask(Fault fault, const double* x, double* y) {
    bool is_blocked = fault == Fault::empty;
    for (int i = 0; i < dim_; ++i) {
      work_[i] = x[i] < -DBL_MAX ? 0 : x[i];
      is_blocked = is_blocked || larger(x[i], linear.normals.parts.set[part::lower][i]) < -DBL_MAX;
    }
    if (!is_blocked) return fault;
    return solve_at(0, work_, y, nullptr) == Fault::empty ? Fault::empty : Fault::no_answer;
  }

  // On one face the squared level is about floor + varying / m², where m grows as μ does; for a
  // ball that is exact. Returns the step in μ to where it meets ρ², or NaN if the floor is higher.
  DR_LARGE double step_on_face(double level) {
    linear.solver.working.restore(linear.normals, shape_, face_);
    const double height = system.along_face(linear);
    linear.normals.metric.point_from_z(system.drift);
    const double m = linear.stiffness * height * height / linear.round.times(system.drift, work_);
    const double varying = m * height * height / linear.stiffness;
    const double room = linear.round.radius * linear.round.radius - (level - varying);
    return height > 0 && room > 4 * kNoise * level ? m * (sqrt(varying / room) - 1) : NAN;
  }

  // The coarsest rounding of the round part and of the constraints on the face.
  DR_FN double rounding_on_face() const {
    const Parts& parts = linear.normals.parts;
    double most = parts.round_part_rounding();
    for (int j = 0; j < face_width(shape_) && face_[j] >= 0; ++j) {
      most = larger(most, parts.limit_rounding(constraint_of(shape_, face_[j])));
    }
    return most;
  }

  DR_LARGE Fault search(const double* x, double* y, double& mu) {
    RoundPart<D>& round = linear.round;
    const double radius = round.radius;
    const double scale = radius + sqrt(round.times(round.center, work_));
    double below = 0;
    double above = kInfinity;
    double growth = 4;
    bool meets_interior = false;
    for (int step = 0; step < kMostSearches; ++step) {
      Fault fault = solve_at(mu, x, y, face_);
      if (fault != Fault::none) return fault;
      const double level = system.measure(linear, y);
      const double excess = sqrt(level) - radius;
      if ((mu == 0 && excess < 0) || (radius > 0 && fabs(excess) <= 8 * kEpsilon * scale))
        return Fault::none;
      (excess < 0 ? above : below) = mu;
      double next = radius > 0 ? mu + step_on_face(level) : NAN;
      // Rounding in the level, amplified by the face, can keep it from ever getting that near.
      const bool is_cornered = above - below <= 8 * kEpsilon * below;
      const bool is_stalled = fabs(next - mu) <= 8 * kEpsilon * mu || is_cornered ||
                              (step > 8 && radius > 0 && fabs(excess) <= kNoise * step * scale);
      if (is_stalled && fabs(excess) <= 1e-9 * scale) return Fault::none;
      if (is_cornered) return Fault::inaccurate;
      if (is_stalled || !(next > below && next < above)) {
        if (above > DBL_MAX && !meets_interior && linear.weigh(kInfinity)) {
          fault = solve_at(kInfinity, x, y, face_);
          if (fault != Fault::none) return fault;
          const double gap = sqrt(system.measure(linear, y)) - radius;
          if (gap > (kRoundings * rounding_on_face() + 4 * kNoise) * scale) return Fault::empty;
          if (gap >= -4 * kNoise * scale) return mu = kInfinity, Fault::none;
        }
        meets_interior = true;
        // Until both ends are found the strides grow, since a far point needs a huge μ.
        growth = smaller(4 * growth, 1e12);
        next = above > DBL_MAX ? growth * (below + linear.given_metric()(0, 0))
               : below > 0     ? sqrt(below) * sqrt(above)
                               : above / growth;
      }
      mu = next;
    }
    return Fault::no_convergence;
  }

  Shape shape_;
  Dimension<D> dim_;
  Buffer<int, D> face_;
  Buffer<double, D> work_, unused_;
};

template <int D>
inline constexpr int kParametersOf<Intersection<D>> = kMaxParameters;
template <int D>
inline constexpr bool kTakesMasks<Intersection<D>> = true;

}  // namespace drpinn
