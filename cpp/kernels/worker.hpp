// Runs a kernel on single points of a job: loads and stores, non-finite rows, and rebinding when
// the set changes. One worker serves one CPU or GPU thread.
#pragma once

#include "kernels/job.hpp"
#include "kernels/vectors.hpp"

namespace drpinn {

template <class Kernel>
class Worker {
 public:
  template <class... Shared>
  DR_FN Worker(Shape shape, Arena& arena, const Shared&... shared)
      : kernel_(shape, arena, shared...),
        dim_{shape.dim},
        layout_(Kernel::layout(shape)),
        x_(arena, shape.dim),
        y_(arena, shape.dim),
        residual_(arena, shape.dim),
        upstream_(arena, shape.dim),
        x_gradient_(arena, shape.dim) {
    for (int p = 0; p < kParameters; ++p) {
      if ((shape.narrow >> p & 1U) != 0) widened_[p] = arena.take<double>(layout_.parameter[p]);
    }
  }

  DR_FN Outcome bind(const Job& job, Index point) {
    locate(job, point);
    if (!bound_) verdict_ = kernel_.bind(set_);
    bound_ = true;
    return verdict_;
  }

  DR_FN Outcome forward(const ForwardJob& job, Index point) {
    State state{nullptr, nullptr};
    if (job.save) state = {job.face + point * layout_.face, job.dual + point * layout_.dual};
    if (job.save && job.shape.relaxes) clear(state);
    job.x.load(point, dim_, x_);
    Outcome outcome = bind(job, point);
    if (!outcome.failed()) {
      bool is_valid = all_finite(x_, dim_);
      if constexpr (kTakesMasks<Kernel>) is_valid = is_valid || kernel_.takes_masked(x_);
      outcome = is_valid ? kernel_.project(x_, y_, state) : Outcome{Fault::no_answer};
    }
    if (outcome.failed()) {
      if (!gets_nan_row(job, outcome)) return outcome;
      fill<double>(y_, NAN, dim_);
      if (job.save) clear(state);
    }
    if (job.distance) {
      for (int i = 0; i < dim_; ++i) y_[i] = x_[i] - y_[i];
      const double squared = dot(y_, y_, dim_);
      job.squared.store(point, 1, &squared);
    }
    if (job.vector.data) job.vector.store(point, dim_, y_);
    return {};
  }

  // A row without an answer adds nothing to any gradient, but that of a bad point is NaN itself.
  DR_FN void backward(const BackwardJob& job, const Operand* gradients, Index point) {
    locate(job, point);
    job.x.load(point, dim_, x_);
    double* given = job.distance ? residual_ : y_;
    double* other = job.distance ? y_ : residual_;
    job.vector.load(point, dim_, given);
    for (int i = 0; i < dim_; ++i) other[i] = x_[i] - given[i];
    double* targets[kParameters];
    for (int p = 0; p < kParameters; ++p) targets[p] = gradients[p].row(point);
    const Saved saved{x_, y_, residual_, job.face ? job.face + point * layout_.face : nullptr,
                      job.dual ? job.dual + point * layout_.dual : nullptr};
    if constexpr (kSolvesFaces<Kernel>) {
      if (job.system != System::none) return solve_face(job, saved, point);
    }
    if (!all_finite(given, dim_)) {
      fill<double>(x_gradient_, all_finite(x_, dim_) ? 0 : NAN, dim_);
    } else if (job.distance) {
      double g = 0;
      job.upstream.load(point, 1, &g);
      for (int i = 0; i < dim_; ++i) x_gradient_[i] = 2 * g * residual_[i];
      if (!job.points_only()) kernel_.pull_back_distance(set_, saved, g, targets);
    } else {
      job.upstream.load(point, dim_, upstream_);
      kernel_.pull_back(set_, saved, upstream_, x_gradient_, targets);
    }
    if (job.x_gradient.data) job.x_gradient.store(point, dim_, x_gradient_);
  }

 private:
  static constexpr int kParameters = kParametersOf<Kernel>;

  DR_FN void clear(State state) const {
    fill(state.face, -1, layout_.face);
    fill(state.dual, 0.0, layout_.dual);
  }

  // Where an empty set gives a NaN row, so does a NaN among the numbers that are the point's own.
  DR_LARGE static bool gets_nan_row(const Job& job, Outcome outcome) {
    if (outcome.fault == Fault::no_answer) return true;
    if (traits_of(job.kind).on_empty != OnEmpty::nan) return false;
    const bool is_nan = outcome.fault == Fault::not_finite || outcome.fault == Fault::bad_bounds;
    return outcome.fault == Fault::empty || (is_nan && (job.own >> outcome.parameter & 1U) != 0);
  }

  // All in float64. A row without an answer gets zeros.
  DR_FN void solve_face(const BackwardJob& job, const Saved& saved, Index point) {
    const int width = Kernel::width_of_system(job.shape);
    const double* right = static_cast<const double*>(job.upstream.data) + point * width;
    double* unknowns = static_cast<double*>(job.x_gradient.data) + point * width;
    const bool is_zero = all_finite(right, width) && max_abs(right, width) == 0;
    if (is_zero || !all_finite(saved.y, dim_)) return fill(unknowns, 0.0, width);
    kernel_.solve_face(set_, saved, job.system, right, unknowns);
  }

  // Points `set_` at this point's set. After the first, only what differs by point is looked at.
  DR_FN void locate(const Job& job, Index point) {
    if (varying_ < 0) {
      varying_ = 0;
      for (int p = 0; p < kParameters; ++p) {
        set_[p] = job.parameters[p].data;
        starts_[p] = -1;
        if (!job.parameters[p].shared()) places_[varying_++] = p;
      }
    }
    for (int k = 0; k < varying_; ++k) {
      const int p = places_[k];
      const Operand& operand = job.parameters[p];
      const Index start = operand.start(point);
      if (start == starts_[p]) continue;
      bound_ = false;
      starts_[p] = start;
      set_[p] = widened_[p] ? widened_[p] : operand.data + start;
      const auto* narrow = reinterpret_cast<const float*>(operand.data);
      for (Index i = 0; widened_[p] && i < operand.width; ++i) widened_[p][i] = narrow[start + i];
    }
  }

  Kernel kernel_;
  Dimension<Kernel::kDim> dim_;
  Layout layout_;
  Buffer<double, Kernel::kDim> x_, y_, residual_, upstream_, x_gradient_;
  const double* set_[kParameters] = {};
  double* widened_[kParameters] = {};
  Index starts_[kParameters] = {};
  int places_[kParameters] = {};  // of the parameters that differ by point
  int varying_ = -1;
  Outcome verdict_;
  bool bound_ = false;
};

// The bytes of arena that a T takes for this shape.
template <class T, class... Shared>
std::size_t scratch_bytes(Shape shape, const Shared&... shared) {
  Arena measure;
  const T probe(shape, measure, shared...);
  return measure.used() + Arena::kAlignment;
}

}  // namespace drpinn
