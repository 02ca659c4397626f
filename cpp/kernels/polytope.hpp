// The nearest point of a convex hull, by Wolfe's method. Parameter: vertices (count, dim).
//
// Saves the face as affinely independent vertices, padded with -1, and their weights. A face of
// only -1 also stands for an interior point whose weights nobody asked for.
#pragma once

#include "kernels/face_basis.hpp"
#include "kernels/far_points.hpp"
#include "kernels/table.hpp"

namespace drpinn {

template <int D>
class Polytope {
 public:
  static constexpr int kDim = D;

  DR_FN static Layout layout(Shape s) {
    const int width = smaller(s.dim + 1, s.count);
    return {{Index{s.count} * s.dim}, width, width, 50 + width * (30 + 0.2 * s.count * s.dim)};
  }

  DR_FN Polytope(Shape s, Arena& arena)
      : shape_(s),
        dim_{s.dim},
        width_(layout(s).face),
        table_(arena, s.dim, s.count),
        basis_(arena, s.dim, width_),
        origin_(arena, s.dim),
        residual_(arena, s.dim),
        edge_(arena, s.dim),
        target_(arena, width_),
        coordinates_(arena, width_),
        weights_(arena, width_),
        affine_(arena, width_),
        corral_(arena, width_),
        gains_(arena.take<double>(s.count)) {}

  // Centres the hull and scales it to the unit cube, so tolerances follow its size and place.
  DR_FN Outcome bind(Parameters parameters) {
    vertices_ = parameters[0];
    if (!all_finite(vertices_, Index{shape_.count} * dim_)) return {Fault::not_finite, 0};
    double size = 0;
    for (int i = 0; i < dim_; ++i) {
      double low = vertices_[i];
      double high = low;
      for (int k = 1; k < shape_.count; ++k) {
        low = smaller(low, vertex(k)[i]);
        high = larger(high, vertex(k)[i]);
      }
      origin_[i] = 0.5 * low + 0.5 * high;
      edge_[i] = 0.5 * high - 0.5 * low;
      size = larger(size, edge_[i]);
    }
    scale_ = size > DBL_MIN ? 1 / size : 1;
    for (int k = 0; k < shape_.count; ++k) {
      for (int i = 0; i < dim_; ++i) table_.at(k, i) = (vertex(k)[i] - origin_[i]) * scale_;
    }
    table_.pad();
    noise_ = kNoise * length(edge_, dim_) * scale_;
    tie_ = noise_ + 2 * kEpsilon * length(origin_, dim_) * scale_;
    return {};
  }

  // The search may start from a `guess` at the face, of that many vertices.
  DR_FN Outcome project(const double* x, double* y, State state, const int* guess = nullptr,
                        int guessed = 0) {
    if (!search(x, guess, guessed)) return {Fault::no_convergence, 0};
    if (distance_ > kFarPoint * radius() && !inside() && has_rivals())
      return project_far(x, y, state);
    answer(x, y, state);
    return {};
  }

  // With y = v0 + C w, and g = C a + g_normal, the gradient of the point is C a, and that of
  // vertex j is w_j g_normal + a_j (x - y): the face moves, and it tilts.
  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    vertices_ = parameters[0];
    const int size = face_size(saved.face, width_);
    if (size == 0 || size > dim_) return copy(g, gx, dim_);
    basis_.clear();
    for (int j = 1; j < size; ++j) {
      for (int i = 0; i < dim_; ++i) edge_[i] = vertex(saved.face[j])[i] - vertex(saved.face[0])[i];
      basis_.push(edge_, coordinates_, basis_.split(edge_, coordinates_));
    }
    copy(g, edge_, dim_);
    fill<double>(coordinates_, 0, size - 1);
    basis_.sweep(edge_, coordinates_);
    for (int i = 0; i < dim_; ++i) gx[i] = g[i] - edge_[i];
    if (!gradients[0]) return;
    solve_affine(coordinates_, 0);
    for (int j = 0; j < size; ++j) {
      for (int i = 0; i < dim_; ++i) {
        accumulate(gradients[0], Index{saved.face[j]} * dim_ + i,
                   saved.dual[j] * edge_[i] + affine_[j] * saved.residual[i]);
      }
    }
  }

  DR_FN void pull_back_distance(Parameters /*parameters*/, const Saved& saved, double g,
                                Gradients gradients) {
    for (int j = 0; j < width_ && saved.face[j] >= 0; ++j) {
      for (int i = 0; i < dim_; ++i) {
        accumulate(gradients[0], Index{saved.face[j]} * dim_ + i,
                   -2 * g * saved.dual[j] * saved.residual[i]);
      }
    }
  }

 private:
  DR_FN const double* vertex(int k) const { return vertices_ + Index{k} * dim_; }
  DR_FN bool inside() const { return basis_.rank() == dim_ || distance_ <= noise_ / 16; }

  DR_FN double radius() const { return noise_ / kNoise; }

  DR_FN bool search(const double* x, const int* guess, int guessed) {
    start(x, guess);
    if (guessed > 1) adopt(guess + 1, guessed - 1);
    for (Index step = 0; !inside(); ++step) {
      const Best best = table_.scan(residual_);
      if (best.score - table_.score(corral_[0]) <= noise_ * distance_) break;
      if (step == iteration_limit(shape_)) return false;
      if (!admit(best.row, noise_)) break;
      const int newest = basis_.rank() - 1;
      target_[newest] = dot(basis_.q(newest), residual_, dim_);
      add_scaled(residual_, -target_[newest], basis_.q(newest), dim_);
      descend();
    }
    return true;
  }

  DR_FN void answer(const double* x, double* y, State state) {
    if (inside()) {
      copy(x, y, dim_);
    } else {
      const double* base = vertex(corral_[0]);
      copy(base, y, dim_);
      for (int j = 1; j <= basis_.rank(); ++j) {
        for (int i = 0; i < dim_; ++i) y[i] += weights_[j] * (vertex(corral_[j])[i] - base[i]);
      }
    }
    if (state.face) save(state);
  }

  // Vertices that score under this are certainly not on the nearest face.
  DR_FN double rival_level() const { return table_.score(corral_[0]) - 4 * tie_ * distance_; }
  DR_FN bool has_rivals() const { return table_.count_scores_from(rival_level()) > 1; }

  // See kernels/far_points.hpp. The search runs again with the best vertex in place of each that is
  // ruled out.
  DR_LARGE Outcome project_far(const double* x, double* y, State state) {
    const bool may_be_plain = distance_ <= kFarthestPlain * radius();
    const int base = rule_out(x);
    const auto kept = [&](int k) { return k >= 0 && gains_[k] < -DBL_MAX ? base : k; };
    const bool is_near = find_near_point(base, y);
    for (int k = 0; is_near && k < shape_.count; ++k) {
      for (int i = 0; i < dim_; ++i) table_.at(k, i) = table_.at(kept(k), i);
    }
    table_.pad();
    if (!is_near) copy(x, y, dim_);
    const bool is_found = (is_near || may_be_plain) && search(y, nullptr, 0);
    if (is_found) {
      for (int j = 0; is_near && j <= basis_.rank(); ++j) corral_[j] = kept(corral_[j]);
      if (!inside()) answer(x, y, {});
      if (state.face) save(state);
      for (int j = 0; is_near && state.face && j < width_; ++j) state.face[j] = kept(state.face[j]);
    }
    const double* vertices = vertices_;
    bind(&vertices);
    return {is_found ? Fault::none : Fault::inaccurate, 0};
  }

  // Sets each vertex's gain, its edge from the best one times x less that one, and returns the
  // best. A vertex of the nearest face trails by at most the squared diameter; the others get
  // -infinity.
  DR_FN int rule_out(const double* x) {
    const double most = 4 * radius() * radius();
    const double level = rival_level() - most;
    for (int k = 0; k < shape_.count; ++k) gains_[k] = table_.score(k) >= level ? 0 : -kInfinity;
    int base = corral_[0];
    for (int round = 0; round < shape_.count; ++round) {
      int best = base;
      gains_[base] = 0;
      for (int k = 0; k < shape_.count; ++k) {
        if (gains_[k] < -DBL_MAX) continue;
        const double gain =
            scale_ * exact_product(x, vertex(base), vertex(k), vertex(base), 1, scale_, dim_);
        gains_[k] = gain < -most ? -kInfinity : gain;
        best = gains_[k] > gains_[best] ? k : best;
      }
      if (!(gains_[best] > most)) break;
      base = best;
    }
    return base;
  }

  // The point of the rivals' affine hull that has their gains. False if rounding leaves it in
  // doubt.
  DR_FN bool find_near_point(int base, double* near) {
    basis_.clear();
    corral_[0] = base;
    const double clearances[] = {1e-3 * radius(), 16 * tie_};
    for (const double clearance : clearances) {
      for (int k = 0; k < shape_.count; ++k) {
        if (gains_[k] >= -DBL_MAX) admit(k, clearance);
      }
    }
    for (int j = 0; j < basis_.rank(); ++j) target_[j] = gains_[corral_[j + 1]];
    basis_.solve_transposed(target_);
    fill<double>(residual_, 0, dim_);
    basis_.add_combination(residual_, 1, target_);
    bool fits = length(residual_, dim_) <= kFarthestPlain * radius();
    for (int k = 0; fits && k < shape_.count; ++k) {
      for (int i = 0; i < dim_; ++i) edge_[i] = table_.at(k, i) - table_.at(base, i);
      const double miss = fabs(dot(edge_, residual_, dim_) - gains_[k]);
      fits = gains_[k] < -DBL_MAX || miss <= kNearPointFit * radius() * radius();
    }
    for (int i = 0; i < dim_; ++i) near[i] = vertex(base)[i] + residual_[i] / scale_;
    return fits;
  }

  DR_FN void start(const double* x, const int* first) {
    // Beyond this distance the whole hull is under one ulp of x, and only the direction counts.
    constexpr double kFar = 1e100;
    for (int i = 0; i < dim_; ++i) residual_[i] = 0.5 * x[i] - 0.5 * origin_[i];
    const double reach = max_abs(residual_, dim_);
    const double scale = reach * scale_ > kFar ? kFar / reach : 2 * scale_;
    for (int i = 0; i < dim_; ++i) residual_[i] *= scale;
    corral_[0] = first ? *first : table_.scan(residual_).row;
    weights_[0] = 1;
    for (int i = 0; i < dim_; ++i) residual_[i] -= table_.at(corral_[0], i);
    basis_.clear();
    distance_ = swept_at_ = length(residual_, dim_);
  }

  DR_FN void adopt(const int* rows, int count) {
    constexpr double kClear = 1e-5;  // a vertex that stands lower must earn its place in the search
    for (int j = 0; j < count; ++j) admit(rows[j], kClear);
    fill<double>(weights_, 1.0 / (basis_.rank() + 1), basis_.rank() + 1);
    fill<double>(target_, 0, basis_.rank());
    basis_.sweep(residual_, target_);
    descend();
  }

  // Adds a vertex to the corral, with weight zero, if it stands clear of the corral's affine hull.
  DR_FN bool admit(int row, double clearance) {
    if (basis_.rank() + 1 == width_) return false;
    for (int i = 0; i < dim_; ++i) edge_[i] = table_.at(row, i) - table_.at(corral_[0], i);
    const double height = basis_.split(edge_, coordinates_);
    if (height <= clearance) return false;
    basis_.push(edge_, coordinates_, height);
    corral_[basis_.rank()] = row;
    weights_[basis_.rank()] = 0;
    return true;
  }

  // Weights on the corral, summing to `total`, of the displacement with these coordinates.
  DR_FN void solve_affine(const double* coordinates, double total) {
    basis_.solve(coordinates, affine_ + 1);
    for (int j = 1; j <= basis_.rank(); ++j) total -= affine_[j];
    affine_[0] = total;
  }

  // Wolfe's minor cycle: head for the nearest point of the corral's affine hull, and drop each
  // vertex whose weight reaches zero on the way.
  DR_FN void descend() {
    for (;;) {
      solve_affine(target_, 1);
      int leaving = -1;
      double fraction = 2;
      for (int j = 0; j <= basis_.rank(); ++j) {
        if (affine_[j] >= 0) continue;
        const double reach = weights_[j] / (weights_[j] - affine_[j]);
        leaving = reach < fraction ? j : leaving;
        fraction = smaller(reach, fraction);
      }
      if (leaving < 0) break;
      drop(leaving, fraction);
    }
    copy(affine_, weights_, basis_.rank() + 1);
    distance_ = length(residual_, dim_);
    swept_at_ = larger(swept_at_, distance_);
    // The stopping test needs the residual normal to the face relative to its own length.
    if (4 * distance_ < swept_at_ && !inside()) {
      basis_.sweep(residual_, target_);
      distance_ = swept_at_ = length(residual_, dim_);
    }
  }

  DR_FN void drop(int leaving, double fraction) {
    for (int j = 0; j < basis_.rank(); ++j) {
      const int from = j + static_cast<int>(j >= leaving);
      weights_[j] = larger(0.0, weights_[from] + fraction * (affine_[from] - weights_[from]));
      corral_[j] = corral_[from];
    }
    if (leaving == 0) {
      basis_.rebase(target_);
    } else {
      basis_.remove(leaving - 1, target_);
    }
    add_scaled(residual_, target_[basis_.rank()], basis_.q(basis_.rank()), dim_);
  }

  // The corral may span less than the face: the centre of a square lies on a diagonal. The
  // derivative needs the whole face, so tied vertices join with weight zero.
  DR_FN void save(State state) {
    if (basis_.rank() + 1 < width_) {
      const bool everything = inside();
      const double level = everything ? 0 : table_.score(corral_[0]) - tie_ * distance_;
      if (everything || table_.count_scores_from(level) > basis_.rank() + 1) {
        const int most = everything ? width_ - 1 : dim_ - 1;
        for (int k = 0; k < shape_.count && basis_.rank() < most; ++k) {
          if (everything || table_.score(k) >= level) admit(k, 16 * tie_);
        }
      }
    }
    for (int j = 0; j < width_; ++j) {
      state.face[j] = j <= basis_.rank() ? corral_[j] : -1;
      state.dual[j] = j <= basis_.rank() ? weights_[j] : 0;
    }
  }

  Shape shape_;
  Dimension<D> dim_;
  int width_;
  Table<D> table_;
  FaceBasis<D> basis_;
  Buffer<double, D> origin_, residual_, edge_;
  Buffer<double, kOneMore<D>> target_, coordinates_, weights_, affine_;
  Buffer<int, kOneMore<D>> corral_;
  double* gains_;
  const double* vertices_ = nullptr;
  double scale_ = 1, noise_ = 0, tie_ = 0, distance_ = 0, swept_at_ = 0;
};

}  // namespace drpinn
