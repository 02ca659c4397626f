// kernels/ellipsoid.hpp with a point in each SIMD lane, and without its change of units. Newton's
// method finds six digits of mu in float32, and one step of third order finds the rest in float64.
#include "cpu/gradient_sums.hpp"
#include "cpu/lane_rows.hpp"
#include "cpu/shortcuts.hpp"
#include "cpu/singles.hpp"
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
  Buffer<Register, D * D> rotation;
  Register longest{}, thinnest{};  // among the squares
  RegisterMask is_valid{}, is_solid{}, is_ordinary{}, is_orthogonal{};
  bool is_bound = false;

  Frame(const Job& job, Arena& arena, int dim)
      : x(arena, dim),
        axes(arena, dim),
        center(arena, dim),
        z(arena, dim),
        squares(arena, dim),
        rotation(arena, job.parameters[1].data ? dim * dim : 0) {}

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

template <class T, int D>
class Search {
 public:
  static constexpr int kRows = 4;  // registers of float32 that iterate side by side
  static constexpr int kBlock = kRows * kSingles;

  Search(const ForwardJob& job, const Ellipsoids<T>& sets, Arena& arena)
      : job_(job),
        sets_(sets),
        dim_{job.shape.dim},
        frames_(arena.take<Frame<D>>(kBlock / kLanes)),
        pulls_(arena, Index{kRows} * dim_),
        squares_(arena, Index{kRows} * dim_),
        unit_(arena, dim_),
        inverse_(arena, dim_) {
    for (int r = 0; r < kBlock / kLanes; ++r) {
      const Frame<D> frame(job, arena, dim_);
      if (frames_) new (frames_ + r) Frame<D>(frame);
    }
  }

  void project(Index first, int count, Leftovers& left) {
    const int groups = (count + kLanes - 1) / kLanes;
    const auto for_groups = [&](auto run) DR_INLINED {
      for (int r = 0; r < count / kLanes; ++r) run(r, Group{first + Index{r} * kLanes, kLanes});
      if (count % kLanes != 0)
        run(groups - 1, Group{first + count - count % kLanes, count % kLanes});
    };
    for_groups([&](int r, Group group) DR_INLINED {
      frames_[r].template read<true>(job_, sets_, group, dim_);
      narrow(r, frames_[r]);
    });
    for (int r = groups; r < kBlock / kLanes; ++r) narrow(r, frames_[0]);
    guess();
    for_groups([&](int r, Group group) DR_INLINED {
      const RegisterMask is_done = finish(frames_[r], group, load(floats(mu_, 0, r)));
      left.add(group.first, group.count, bits_of(unless(is_done)));
    });
  }

 private:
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

  // Leaves in `unit_` the answer over the axes. Returns the lanes where it is exact.
  DR_FN RegisterMask settle(const Frame<D>& frame, Register& mu) {
    constexpr int kMostSteps = 4;
    constexpr double kShort = 3e-6;  // relative to a² + mu; what is left is its cube
    const Register limit = splat(1 + (32 + dim_) * kEpsilon);
    for (int step = 1;; ++step) {
      Register level{};
      Register slope = splat(1e-100);
      Register bend{};
      for (int i = 0; i < dim_; ++i) {
        const Register inverse = inverse_[i] = reciprocal(frame.squares[i] + mu);
        const Register unit = unit_[i] = frame.z[i] * frame.axes[i] * inverse;
        const Register weighted = unit * unit * inverse;
        level += unit * unit;
        slope += weighted;
        bend += weighted * inverse;
      }
      const Register run = reciprocal(slope);
      const Register newton = (0.5 * level - 0.5) * run;
      const RegisterMask moves = either(greater(mu, Register{}), greater(level, limit));
      const Register rise =
          select(moves, newton + 1.5 * newton * newton * (bend * run), Register{});
      const Register room = smaller(kShort * (frame.thinnest + mu),
                                    select(greater(Register{}, newton), mu, splat(kInfinity)));
      const RegisterMask is_exact = either(unless(moves), greater(room, magnitude(newton)));
      const RegisterMask is_open = both(frame.is_ordinary, unless(is_exact));
      if (!any(is_open) || step == kMostSteps) {
        for (int i = 0; i < dim_; ++i) {
          const Register ratio = rise * inverse_[i];
          unit_[i] += unit_[i] * (ratio * ratio - ratio);
        }
        mu += rise;
        return both(frame.is_ordinary, is_exact);
      }
      mu = select(is_open, larger(mu + rise, Register{}), mu);
    }
  }

  DR_FN RegisterMask finish(const Frame<D>& frame, Group group, Register mu) {
    const RegisterMask is_done = settle(frame, mu);
    // Inside, the point itself is the answer, without the rounding of a round trip.
    const RegisterMask moves = either(greater(mu, Register{}), unless(frame.is_solid));
    Register* y = inverse_;
    for (int j = 0; j < dim_; ++j) unit_[j] *= frame.axes[j];
    for (int i = 0; i < dim_; ++i) {
      const Register nearest = sets_.rotation ? frame.global(i, dim_, unit_) : unit_[i];
      y[i] = select(moves, sets_.center ? nearest + frame.center[i] : nearest, frame.x[i]);
    }
    store_answers<T>(job_, group, dim_, frame.x, y);
    if (job_.save) store(mu * reciprocal(frame.longest), job_.dual + group.first, group.count);
    return is_done;
  }

  const ForwardJob& job_;
  const Ellipsoids<T>& sets_;
  Dimension<D> dim_;
  Frame<D>* frames_;
  Buffer<Singles, kRows * D> pulls_, squares_;
  Buffer<Register, D> unit_, inverse_;
  Singles mu_[kRows] = {};
};

template <class T, int D>
class Adjoint {
 public:
  Adjoint(const BackwardJob& job, const Ellipsoids<T>& sets, Arena& arena)
      : job_(job),
        sets_(sets),
        dim_{job.shape.dim},
        frame_(job, arena, dim_),
        g_(arena, dim_),
        gx_(arena, dim_),
        local_(arena, dim_),
        normal_(arena, dim_),
        inverse_(arena, dim_) {}

  // Flat ellipsoids are left to the general rule.
  DR_FN void pull_back(Group group, const Operand* targets, Leftovers& left) {
    frame_.template read<false>(job_, sets_, group, dim_);
    const Register mu = load(job_.dual + group.first, group.count) * frame_.longest;
    const RegisterMask is_done = both(frame_.is_ordinary, frame_.is_solid);
    const RegisterMask is_outside = greater(mu, Register{});
    const RegisterMask counted = both(is_done, is_outside);
    group.rows<T>(job_.upstream, dim_).read(dim_, g_);
    const Register* squares = frame_.squares;
    Register along{};
    Register slope = splat(1e-200);
    for (int j = 0; j < dim_; ++j) {
      inverse_[j] = reciprocal(squares[j] + mu);
      normal_[j] = frame_.z[j] * inverse_[j];
      local_[j] =
          sets_.rotation ? frame_.local(j, dim_, [&](int i) DR_INLINED { return g_[i]; }) : g_[j];
      const Register weight = squares[j] * inverse_[j] * normal_[j];
      along += weight * local_[j];
      slope += weight * normal_[j];
    }
    const Register kappa = along * reciprocal(slope);
    for (int j = 0; j < dim_; ++j) {
      const Register pushed = 2 * mu * local_[j] - kappa * normal_[j] * (mu - squares[j]);
      group.credit(targets[0], j, frame_.axes[j] * normal_[j] * inverse_[j] * pushed, counted);
      local_[j] = squares[j] * inverse_[j] * (local_[j] - kappa * normal_[j]);
    }
    for (int i = 0; i < dim_; ++i) {
      gx_[i] =
          select(is_outside, sets_.rotation ? frame_.global(i, dim_, local_) : local_[i], g_[i]);
      group.credit(targets[2], i, g_[i] - gx_[i], counted);
      for (int j = 0; targets[1].data && j < dim_; ++j) {
        const Register turn = g_[i] * squares[j] * normal_[j] + frame_.offset(sets_, i) * local_[j];
        group.credit(targets[1], Index{i} * dim_ + j, turn, counted);
      }
    }
    if (job_.x_gradient.data) group.rows<T>(job_.x_gradient, dim_).write(dim_, gx_);
    left.add(group.first, group.count, bits_of(unless(is_done)));
  }

 private:
  const BackwardJob& job_;
  const Ellipsoids<T>& sets_;
  Dimension<D> dim_;
  Frame<D> frame_;
  Buffer<Register, D> g_, gx_, local_, normal_, inverse_;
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
  GradientSums sums(job, job.points, 2.0 * job.shape.dim, kLanes);
  const auto run = [&](Adjoint<T, D>& adjoint, Chunk chunk) {
    const auto targets = sums.targets(chunk);
    for_each_group(chunk.begin, chunk.end,
                   [&](Group group) DR_INLINED { adjoint.pull_back(group, targets.data(), left); });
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
