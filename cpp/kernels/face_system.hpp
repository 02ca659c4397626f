// The optimality conditions of an intersection, linearised on the face of an answer:
//
//   (Q + μ S) p + A'a + o α = g,   A p = r,   o · p = ρ,
//
// where A holds the face's normals, and o = S (y - c) is the round part's if that is tight. The
// backward pass solves it once, and every higher derivative is made of further solves.
#pragma once

#include "kernels/adjoint.hpp"
#include "kernels/linear_part.hpp"

namespace drpinn {

// The unknowns (p, a, α) or the right-hand side (g, r, ρ), with a number for each entry of a face.
DR_FN int system_width(Shape s) { return s.dim + face_width(s) + 1; }

// The held constraints of a `WorkingSet`, in the order of the face that it was restored from.
template <int D>
struct HeldFace {
  WorkingSet<D>& working;
  const Normals<D>& normals;
  const int* face;

  // Calls `visit(j, constraint, slot)`. A fixed variable's slot is -1 less its axis.
  template <class Visit>
  DR_FN void for_each(Visit visit) const {
    const Shape s = normals.parts.shape;
    for (int j = 0, slot = 0; j < face_width(s) && face[j] >= 0; ++j) {
      const int c = constraint_of(s, face[j]);
      if (c >= normals.rows()) visit(j, c, normals.rows() - c - 1);
      if (slot < working.rank() && working.held[slot] == c) visit(j, c, slot++);
    }
  }

  // The shortest z whose products with the caller's rows are `factor` r. `targets` is scratch.
  DR_LARGE void load_particular(const double* r, double factor, double* targets, double* z) const {
    fill(z, 0.0, normals.parts.shape.dim);
    for_each([&](int j, int c, int slot) {
      (slot < 0 ? z[-1 - slot] : targets[c]) = factor * normals.scale(c) * r[j];
    });
    working.settle(z, [&](int c) { return targets[c]; });
  }

  // The weights of the last decomposition, for the caller's rows.
  DR_FN void store_weights(double* weights) const {
    fill(weights, 0.0, face_width(normals.parts.shape));
    for_each([&](int j, int c, int slot) {
      weights[j] =
          normals.scale(c) * (slot < 0 ? working.axis_exchange[-1 - slot] : working.exchange[slot]);
    });
  }
};

template <int D>
class FaceSystem {
 public:
  DR_FN FaceSystem(Shape s, Arena& arena)
      : offset(arena, s.dim),
        outward(arena, s.dim),
        drift(arena, s.dim),
        p(arena, s.dim),
        adjoints(arena, face_width(s)),
        multipliers(arena, face_width(s)),
        shape_(s),
        dim_{s.dim},
        work_(arena, s.dim),
        targets_(arena.take<double>(most_rows(s))) {}

  // Sets `offset` to y - c and `outward` to S times that, and returns their product.
  DR_FN double measure(LinearPart<D>& linear, const double* y) {
    for (int i = 0; i < dim_; ++i) offset[i] = y[i] - linear.round.center[i];
    return linear.round.times(offset, outward);
  }

  // Takes `outward` to z, and sets `drift` to its part along the face, whose length it returns.
  DR_FN double along_face(LinearPart<D>& linear) {
    linear.normals.metric.normal_to_z(outward);
    const double height = linear.solver.working.decompose(outward);
    copy(linear.solver.working.remainder, drift, dim_);
    return height > kNoise * length(outward, dim_) ? height : 0;
  }

  // Where the round part only touches the rest, μ is infinite. The answer is then the rest's
  // nearest point to the centre whatever x and Q are, and the system has S alone, and no o.
  DR_FN void restore(LinearPart<D>& linear, Parameters set, const Saved& saved) {
    linear.bind_matrices(set);
    const double mu = shape_.round ? saved.dual[0] : 0;
    touches_ = mu > DBL_MAX;
    mu_ = touches_ ? 1 : mu;
    linear.weigh(mu);
    linear.solver.working.restore(linear.normals, shape_, saved.face);
    if (mu > 0) measure(linear, saved.y);
    height_ = mu > 0 ? along_face(linear) : 0;
  }

  // Sets `p` and `adjoints`, and returns α. Without `limits`, r and ρ are zero.
  DR_FN double solve(LinearPart<D>& linear, const int* face, const double* g,
                     const double* limits) {
    const HeldFace<D> held{linear.solver.working, linear.normals, face};
    const double stiffness = linear.stiffness;
    copy(g, work_, dim_);
    linear.normals.metric.normal_to_z(work_);
    fill<double>(p, 0, dim_);
    if (limits) held.load_particular(limits, stiffness, targets_, p);
    double alpha = 0;
    if (height_ > 0 && !touches_) {
      const double rho = limits ? stiffness * limits[face_width(shape_)] : 0;
      alpha = (dot(drift, work_, dim_) + dot(outward, p, dim_) - rho) / (height_ * height_);
      add_scaled(work_, -alpha, outward, dim_);
    }
    add_scaled(work_, -1, p, dim_);
    held.working.decompose(work_);
    held.store_weights(adjoints);
    add_scaled(p, 1, held.working.remainder, dim_);
    linear.normals.metric.point_from_z(p);
    for (int i = 0; stiffness != 1 && i < dim_; ++i) p[i] /= stiffness;
    return alpha;
  }

  // Writes the point's gradient, and adds those of the metric and the round part. It leaves the
  // rows' to `credit`.
  DR_FN void pull_back(LinearPart<D>& linear, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    const GivenMetric given = linear.given_metric();
    fill<double>(multipliers, 0, face_width(shape_));
    if (wants_multipliers(gradients)) {
      given.times(saved.residual, work_);
      linear.normals.metric.normal_to_z(work_);
      for (int i = 0; mu_ > 0 && i < dim_; ++i)
        work_[i] = (touches_ ? 0 : work_[i]) - mu_ * outward[i];
      linear.solver.working.decompose(work_);
      HeldFace<D>{linear.solver.working, linear.normals, saved.face}.store_weights(multipliers);
    }
    const double alpha = solve(linear, saved.face, g, nullptr);
    given.times(p, gx);
    if (touches_) fill(gx, 0.0, dim_);
    if (!touches_) credit_metric(dim_, p, saved.residual, gradients);
    if (mu_ > 0) linear.round.pull_back(offset, p, mu_, alpha, gradients);
  }

  DR_FN void credit(const Saved& saved, int j, double adjoint, Gradients gradients) const {
    credit_constraint(shape_, saved.face[j], adjoint, multipliers[j], p, saved.y, gradients);
  }

  Buffer<double, D> offset, outward, drift, p, adjoints, multipliers;

 private:
  Shape shape_;
  Dimension<D> dim_;
  Buffer<double, D> work_;
  double* targets_;
  double mu_ = 0, height_ = 0;
  bool touches_ = false;
};

}  // namespace drpinn
