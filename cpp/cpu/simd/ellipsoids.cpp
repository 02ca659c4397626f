// kernels/ellipsoid.hpp with a point in each SIMD lane, and without its change of units. Newton's
// method finds six digits of mu in float32, and one step of third order finds the rest in float64.
#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/simd/lane_rows.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/singles.hpp"
#include "kernels/ellipsoid.hpp"

namespace drpinn {
namespace {

// Larger rotations would not stay in the cache, and longer rows fill the registers by themselves.
constexpr int kMostRotated = 32, kMostDimensions = 1024;
// Within these, every number of the search fits float32.
constexpr double kLeastAxis = 1e-9, kMostAxis = 1e9, kFarthest = 1e9;

template <class T>
struct Ellipsoids {
  Parameter<T> axes, rotation, center;
  explicit Ellipsoids(const Job& job)
      : axes(job.parameters[0]), rotation(job.parameters[1]), center(job.parameters[2]) {}
};

// A group's points and their ellipsoids.
template <int D>
struct Frame {
  Buffer<Register, D> x, axes, center;
  Buffer<Register, D> z;        // the point, in the ellipsoid's own coordinates
  Buffer<Register, D> squares;  // of the axes; a flat one has the longest's, and no pull
  Buffer<Register, D> inverse;  // of a square plus mu
  Buffer<Register, D * D> rotation;
  Register mu{};
  Register longest{}, thinnest{};  // among the squares
  RegisterMask is_valid{}, is_solid{}, is_ordinary{}, is_orthogonal{};
  bool is_bound = false;

  Frame(const Job& job, Arena& arena, int dim)
      : x(arena, dim),
        axes(arena, dim),
        center(arena, dim),
        z(arena, dim),
        squares(arena, dim),
        inverse(arena, dim),
        rotation(arena, job.parameters[1].data ? dim * dim : 0) {}

  static Frame* many(int count, const Job& job, Arena& arena) {
    auto* frames = arena.take<Frame>(count);
    for (int r = 0; r < count; ++r) {
      const Frame frame(job, arena, job.shape.dim);
      if (frames) new (frames + r) Frame(frame);
    }
    return frames;
  }

  // `Checks` is for the forward pass, after which a rotation is known to be one.
  template <bool Checks, class T>
  DR_FN void read(const Job& job, const Ellipsoids<T>& sets, Group group, Dimension<D> dim) {
    if (!is_bound || !sets.axes.shared()) {
      sets.axes.rows(group, dim).read(dim, axes);
      inspect_axes(dim);
    }
    if (sets.rotation && (!is_bound || !sets.rotation.shared())) {
      sets.rotation.rows(group, dim * dim).read(dim * dim, rotation);
      const Register error = Checks ? orthogonality_error<Register>(rotation, dim) : Register{};
      is_orthogonal = greater(splat(kOrthogonalityTolerance), error);
    }
    if (sets.center && (!is_bound || !sets.center.shared())) {
      sets.center.rows(group, dim).read(dim, center);
    }
    is_bound = true;
    group.rows<T>(job.x, dim).read(dim, x);
    Register reach{};
    for (int j = 0; j < dim; ++j) {
      Register along = offset(sets, j);
      if (sets.rotation) along = local(j, dim, [&](int i) DR_INLINED { return offset(sets, i); });
      z[j] = along;
      reach += magnitude(along);
    }
    is_ordinary = both(is_valid, greater(splat(kFarthest), reach));
    if (sets.rotation) is_ordinary = both(is_ordinary, is_orthogonal);
  }

  DR_FN void invert(Register multiplier, Dimension<D> dim) {
    mu = multiplier;
    for (int i = 0; i < dim; ++i) inverse[i] = reciprocal(squares[i] + multiplier);
  }

  DR_FN Register normal(int j) const { return z[j] * inverse[j]; }

  template <class T>
  DR_FN Register offset(const Ellipsoids<T>& sets, int i) const {
    return sets.center ? x[i] - center[i] : x[i];
  }

  template <class Vector>
  DR_FN Register local(int j, int dim, Vector v) const {
    Register sum = rotation[j] * v(0);
    for (int i = 1; i < dim; ++i) sum += rotation[i * dim + j] * v(i);
    return sum;
  }

  DR_FN Register global(int i, int dim, const Register* v) const {
    Register sum = rotation[i * dim] * v[0];
    for (int j = 1; j < dim; ++j) sum += rotation[i * dim + j] * v[j];
    return sum;
  }

 private:
  DR_FN void inspect_axes(Dimension<D> dim) {
    Register least = axes[0];
    Register most = axes[0];
    Register sum = axes[0];  // keeps a NaN, which the other two may drop
    for (int i = 1; i < dim; ++i) {
      least = smaller(least, axes[i]);
      most = larger(most, axes[i]);
      sum += axes[i];
    }
    for (int i = 0; i < dim; ++i) squares[i] = axes[i] * axes[i];
    longest = most * most;
    is_solid = greater(least, Register{});
    if (any(unless(is_solid))) {
      least = most;
      for (int i = 0; i < dim; ++i) {
        const RegisterMask counts = greater(magnitude(axes[i]), Register{});
        least = select(counts, smaller(least, axes[i]), least);
        squares[i] = select(counts, squares[i], longest);
      }
    }
    thinnest = least * least;
    is_valid = both(greater(least, splat(kLeastAxis)), greater(splat(kMostAxis), sum));
  }
};

// Calls `run(r, group)`. Whole groups come first, for which the count is a constant.
template <class Run>
DR_FN void for_groups(Index first, int count, Run run) {
  const int whole = count / kLanes;
  for (int r = 0; r < whole; ++r) run(r, Group{first + Index{r} * kLanes, kLanes});
  if (count % kLanes != 0) run(whole, Group{first + Index{whole} * kLanes, count % kLanes});
}

template <class T, int D>
class Search {
 public:
  static constexpr int kRows = 4;  // registers of float32 that iterate side by side
  static constexpr int kBlock = kRows * kSingles;

  Search(const ForwardJob& job, const Ellipsoids<T>& sets, Arena& arena)
      : job_(job),
        sets_(sets),
        dim_{job.shape.dim},
        frames_(Frame<D>::many(kBlock / kLanes, job, arena)),
        pulls_(arena, Index{kRows} * dim_),
        squares_(arena, Index{kRows} * dim_),
        nearest_(arena, dim_),
        y_(arena, dim_) {}

  void project(Index first, int count, Leftovers& left) {
    const int groups = (count + kLanes - 1) / kLanes;
    for_groups(first, count, [&](int r, Group group) DR_INLINED {
      frames_[r].template read<true>(job_, sets_, group, dim_);
      narrow(r, frames_[r]);
    });
    for (int r = groups; r < kBlock / kLanes; ++r) narrow(r, frames_[0]);
    guess();
    // In stages, each short enough for the processor to overlap one group with the next.
    Sums sums[kBlock / kLanes];
    Step steps[kBlock / kLanes];
    for (int r = 0; r < groups; ++r) frames_[r].invert(load(floats(mu_, 0, r)), dim_);
    for (int r = 0; r < groups; ++r) sums[r] = measure(frames_[r]);
    for (int r = 0; r < groups; ++r) steps[r] = step(frames_[r], sums[r]);
    for_groups(first, count, [&](int r, Group group) DR_INLINED {
      if (any(unless(both(frames_[r].is_ordinary, steps[r].is_exact)))) {
        left.add(group.first, group.count, bits_of(unless(settle(frames_[r], steps[r]))));
      }
      finish(frames_[r], group, steps[r].rise);
    });
  }

 private:
  // |y / axes|² at mu, and its first two derivatives without their constant factors.
  struct Sums {
    Register level, slope, bend;
  };
  struct Step {
    Register rise;
    RegisterMask is_exact;
  };

  // Group r's part of coordinate i.
  DR_FN static float* floats(Singles* rows, int i, int r) {
    return reinterpret_cast<float*>(rows + Index{i} * kRows) + Index{r} * kLanes;
  }

  DR_FN void narrow(int r, const Frame<D>& frame) {
    for (int i = 0; i < dim_; ++i) {
      store(frame.z[i] * frame.axes[i], floats(pulls_, i, r));
      store(frame.squares[i], floats(squares_, i, r));
    }
  }

  // A point within rounding of the boundary keeps mu = 0, and float64 decides on which side it is.
  DR_FN void guess() {
    constexpr int kMostSteps = 24;
    constexpr float kMargin = 1 + 4e-6F;
    constexpr float kLastStep = 1 + 1e-3F;  // the level from which one step gives six digits
    SingleBits is_open[kRows];
    for (int k = 0; k < kRows; ++k) {
      Singles mu{};
      Singles squared = all_at(FLT_MIN);
      Singles longest{};
      for (int i = 0; i < dim_; ++i) {
        const Singles pull = pulls_[i * kRows + k];
        mu = larger(magnitude(pull) - kMargin * squares_[i * kRows + k], mu);
        longest = larger(squares_[i * kRows + k], longest);
        squared += pull * pull;
      }
      mu_[k] = larger(0.999F * rough_root(squared) - longest, mu);
      is_open[k] = ~SingleBits{};
    }
    for (int step = 0; step < kMostSteps; ++step) {
      SingleBits is_any_open{};
      DR_UNROLL(4)
      for (int k = 0; k < kRows; ++k) {
        Singles level{};
        Singles slope{};
        for (int i = 0; i < dim_; ++i) {
          const Singles inverse = 1 / (squares_[i * kRows + k] + mu_[k]);
          const Singles unit = pulls_[i * kRows + k] * inverse;
          level += unit * unit;
          slope += unit * unit * inverse;
        }
        const Singles rise =
            level * (level - 1) * rough_reciprocal(slope * rough_root(level) + slope);
        const SingleBits moves = is_open[k] & ((level > kMargin) | (mu_[k] > 0));
        mu_[k] = larger(mu_[k] + where(moves, rise), Singles{});
        is_open[k] = moves & (magnitude(level - 1) > kLastStep - 1);
        is_any_open |= is_open[k];
      }
      if (!any_of(is_any_open)) return;
    }
  }

  DR_FN Sums measure(const Frame<D>& frame) const {
    Sums sums{Register{}, splat(1e-100), Register{}};
    for (int i = 0; i < dim_; ++i) {
      const Register inverse = frame.inverse[i];
      const Register unit = frame.z[i] * frame.axes[i] * inverse;
      const Register weighted = unit * unit * inverse;
      sums.level += unit * unit;
      sums.slope += weighted;
      sums.bend += weighted * inverse;
    }
    return sums;
  }

  DR_FN Step step(const Frame<D>& frame, const Sums& sums) const {
    constexpr double kShort = 3e-6;  // relative to a² + mu; what is left is its cube
    const Register mu = frame.mu;
    const Register run = reciprocal(sums.slope);
    const Register newton = (0.5 * sums.level - 0.5) * run;
    const RegisterMask moves =
        either(greater(mu, Register{}), greater(sums.level, splat(1 + (32 + dim_) * kEpsilon)));
    const Register room = smaller(kShort * (frame.thinnest + mu),
                                  select(greater(Register{}, newton), mu, splat(kInfinity)));
    return {select(moves, newton + newton * newton * (1.5 * sums.bend * run), Register{}),
            either(unless(moves), greater(room, magnitude(newton)))};
  }

  // Further steps, for the rare group that needs them. Returns the lanes that end exact.
  DR_LARGE RegisterMask settle(Frame<D>& frame, Step& last) const {
    constexpr int kMostSteps = 3;
    for (int k = 0; k < kMostSteps; ++k) {
      const RegisterMask is_open = both(frame.is_ordinary, unless(last.is_exact));
      frame.invert(select(is_open, larger(frame.mu + last.rise, Register{}), frame.mu), dim_);
      last = step(frame, measure(frame));
    }
    return both(frame.is_ordinary, last.is_exact);
  }

  DR_FN void finish(const Frame<D>& frame, Group group, Register rise) {
    const Register mu = frame.mu + rise;
    for (int j = 0; j < dim_; ++j) {
      const Register ratio = rise * frame.inverse[j];
      const Register before = frame.z[j] * frame.axes[j] * frame.inverse[j] * frame.axes[j];
      nearest_[j] = before + before * (ratio * ratio - ratio);
    }
    // Inside, the point itself is the answer, without the rounding of a round trip.
    const RegisterMask moves = either(greater(mu, Register{}), unless(frame.is_solid));
    for (int i = 0; i < dim_; ++i) {
      const Register nearest = sets_.rotation ? frame.global(i, dim_, nearest_) : nearest_[i];
      y_[i] = select(moves, sets_.center ? nearest + frame.center[i] : nearest, frame.x[i]);
    }
    store_answers<T>(job_, group, dim_, frame.x, y_);
    if (job_.save) store(mu * reciprocal(frame.longest), job_.dual + group.first, group.count);
  }

  const ForwardJob& job_;
  const Ellipsoids<T>& sets_;
  Dimension<D> dim_;
  Frame<D>* frames_;
  Buffer<Singles, kRows * D> pulls_, squares_;
  Buffer<Register, D> nearest_, y_;
  Singles mu_[kRows] = {};
};

template <class T, int D>
class Adjoint {
 public:
  static constexpr int kGroups = 8;

  Adjoint(const BackwardJob& job, const Ellipsoids<T>& sets, Arena& arena)
      : job_(job),
        sets_(sets),
        dim_{job.shape.dim},
        frames_(Frame<D>::many(kGroups, job, arena)),
        upstream_(arena, Index{kGroups} * dim_),
        gx_(arena, dim_),
        local_(arena, dim_) {}

  // Flat ellipsoids are left to the general rule.
  void pull_back(Index first, int count, const Operand* targets, Leftovers& left) {
    Register kappa[kGroups];
    for_groups(first, count, [&](int r, Group group) DR_INLINED {
      Frame<D>& frame = frames_[r];
      frame.template read<false>(job_, sets_, group, dim_);
      frame.invert(load(job_.dual + group.first, group.count) * frame.longest, dim_);
      group.rows<T>(job_.upstream, dim_).read(dim_, upstream_ + r * dim_);
    });
    for (int r = 0; r * kLanes < count; ++r)
      kappa[r] = normal_part(frames_[r], upstream_ + r * dim_);
    for_groups(first, count, [&](int r, Group group) DR_INLINED {
      const RegisterMask is_done = both(frames_[r].is_ordinary, frames_[r].is_solid);
      pull_to_points(frames_[r], upstream_ + r * dim_, kappa[r]);
      if (job_.x_gradient.data) group.rows<T>(job_.x_gradient, dim_).write(dim_, gx_);
      if (learns_) credit(frames_[r], group, upstream_ + r * dim_, kappa[r], targets);
      left.add(group.first, group.count, bits_of(unless(is_done)));
    });
  }

 private:
  DR_FN Register turned(const Frame<D>& frame, const Register* g, int j) const {
    return sets_.rotation ? frame.local(j, dim_, [&](int i) DR_INLINED { return g[i]; }) : g[j];
  }

  // The multiple of the normal that the surface takes out of g.
  DR_FN Register normal_part(const Frame<D>& frame, const Register* g) const {
    Register along{};
    Register slope = splat(1e-200);
    for (int j = 0; j < dim_; ++j) {
      const Register weight = frame.squares[j] * frame.inverse[j] * frame.normal(j);
      along += weight * turned(frame, g, j);
      slope += weight * frame.normal(j);
    }
    return along * reciprocal(slope);
  }

  DR_FN void pull_to_points(const Frame<D>& frame, const Register* g, Register kappa) {
    for (int j = 0; j < dim_; ++j) {
      local_[j] =
          frame.squares[j] * frame.inverse[j] * (turned(frame, g, j) - kappa * frame.normal(j));
    }
    const RegisterMask is_outside = greater(frame.mu, Register{});
    for (int i = 0; i < dim_; ++i) {
      gx_[i] = select(is_outside, sets_.rotation ? frame.global(i, dim_, local_) : local_[i], g[i]);
    }
  }

  DR_LARGE void credit(const Frame<D>& frame, Group group, const Register* g, Register kappa,
                       const Operand* targets) const {
    const Register mu = frame.mu;
    const RegisterMask counted =
        both(both(frame.is_ordinary, frame.is_solid), greater(mu, Register{}));
    for (int i = 0; i < dim_; ++i) {
      const Register normal = frame.normal(i);
      const Register pushed =
          2 * mu * turned(frame, g, i) - kappa * normal * (mu - frame.squares[i]);
      group.credit(targets[0], i, frame.axes[i] * normal * frame.inverse[i] * pushed, counted);
      group.credit(targets[2], i, g[i] - gx_[i], counted);
      for (int j = 0; targets[1].data && j < dim_; ++j) {
        const Register turn =
            g[i] * frame.squares[j] * frame.normal(j) + frame.offset(sets_, i) * local_[j];
        group.credit(targets[1], Index{i} * dim_ + j, turn, counted);
      }
    }
  }

  const BackwardJob& job_;
  const Ellipsoids<T>& sets_;
  const bool learns_ = job_.wants_parameters();
  Dimension<D> dim_;
  Frame<D>* frames_;
  Buffer<Register, kGroups * D> upstream_;
  Buffer<Register, D> gx_, local_;
};

template <class T, int D>
void project(const ForwardJob& job, int threads, Leftovers& left) {
  constexpr int kBlock = Search<T, D>::kBlock;
  const auto run = [&](Search<T, D>& search, Chunk chunk) {
    for (Index first = chunk.begin; first < chunk.end; first += kBlock) {
      search.project(first, static_cast<int>(smaller<Index>(kBlock, chunk.end - first)), left);
    }
  };
  const Chunks chunks = Chunks::of(job.points, 2.5 * job.shape.dim, 256, kBlock);
  share_with<Search<T, D>>(chunks, threads, run, job, Ellipsoids<T>(job));
}

template <class T, int D>
void pull_back(const BackwardJob& job, int threads, Leftovers& left) {
  constexpr int kBlock = Adjoint<T, D>::kGroups * kLanes;
  GradientSums sums(job, job.points, 2.0 * job.shape.dim, kBlock);
  const auto run = [&](Adjoint<T, D>& adjoint, Chunk chunk) {
    const auto targets = sums.targets(chunk);
    for (Index first = chunk.begin; first < chunk.end; first += kBlock) {
      const auto count = static_cast<int>(smaller<Index>(kBlock, chunk.end - first));
      adjoint.pull_back(first, count, targets.data(), left);
    }
  };
  share_with<Adjoint<T, D>>(sums.chunks(), threads, run, job, Ellipsoids<T>(job));
  sums.add_up();
}

template <class Visit>
bool with_form(const Job& job, Visit visit) {
  const int dim = job.shape.dim;
  if (dim > (job.parameters[1].data ? kMostRotated : kMostDimensions)) return false;
  with_precision(job, [&](auto number) {
    if (dim == 2) return visit(number, std::integral_constant<int, 2>{});
    if (dim == 3) return visit(number, std::integral_constant<int, 3>{});
    visit(number, std::integral_constant<int, kDynamic>{});
  });
  return true;
}

}  // namespace

bool project_onto_ellipsoids(const ForwardJob& job, int threads, Leftovers& left) {
  return with_form(job, [&](auto number, auto dim) {
    project<decltype(number), decltype(dim)::value>(job, threads, left);
  });
}

bool pull_back_ellipsoids(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.distance || job.replay) return false;
  return with_form(job, [&](auto number, auto dim) {
    pull_back<decltype(number), decltype(dim)::value>(job, threads, left);
  });
}

}  // namespace drpinn
