// Wolfe's method on a bundle of points at once, for a small polytope that the batch shares.
//
// It stops on the same test as kernels/polytope.hpp, but has none of that kernel's care for
// degenerate cases. A lane that meets one is marked lost, and that kernel answers for it.
#include <numeric>
#include <optional>

#include "cpu/simd/bundle.hpp"
#include "cpu/simd/guide.hpp"
#include "cpu/simd/shortcuts.hpp"

namespace drpinn {
namespace {

constexpr int kMostDimensions = 8;
// With more, the scans that finished lanes sit through cost more than lockstep saves.
constexpr int kMostVertices = 96;
// Heights and distances under this, relative to the hull, count as degenerate.
constexpr double kThin = 1e-5;
constexpr double kWidestRange = 1e50;

struct Hull {
  int dim, count;
  std::vector<int> numbers;  // of these vertices among the job's
  std::unique_ptr<const Guide> guide;
  double vertices[kMostVertices * kMostDimensions];
  double origin[kMostDimensions];
  double centered[kMostVertices * kMostDimensions];
  double half_squares[kMostVertices];  // of the centred vertices
  double radius;

  // A guide counts the job's vertices, so it needs all of them to be `chosen`.
  Hull(const Job& job, std::vector<int> chosen)
      : dim(job.shape.dim),
        count(static_cast<int>(chosen.size())),
        numbers(std::move(chosen)),
        guide(Guide::of(job)) {
    for (int k = 0; k < count; ++k)
      copy(job.parameters[0].data + numbers[k] * dim, vertices + k * dim, dim);
    const double* data = vertices;
    double half[kMostDimensions];
    for (int i = 0; i < dim; ++i) {
      double low = data[i];
      double high = low;
      for (int k = 1; k < count; ++k) {
        low = smaller(low, data[k * dim + i]);
        high = larger(high, data[k * dim + i]);
      }
      origin[i] = 0.5 * low + 0.5 * high;
      half[i] = 0.5 * high - 0.5 * low;
      for (int k = 0; k < count; ++k) centered[k * dim + i] = data[k * dim + i] - origin[i];
    }
    radius = length(half, dim);
    for (int k = 0; k < count; ++k) {
      half_squares[k] = 0.5 * dot(centered + k * dim, centered + k * dim, dim);
    }
  }

  bool is_ordinary() const {
    return count > dim && radius > 1 / kWidestRange && radius < kWidestRange;
  }
};

// Flags are 0 or 1 in each lane.
DR_FN Bundle flag(BundleMask mask) { return select(mask, 1.0, 0.0); }
DR_FN BundleMask is_set(Bundle flags) { return greater(flags, 0.5); }

template <int D>
class Lockstep {
 public:
  Lockstep(const Hull& hull, Arena& arena) : hull_(hull), dim_{hull.dim} {
    if (hull.guide) guesser_.emplace(*hull.guide, arena);
  }

  // Returns the lanes that are lost.
  unsigned run(const ForwardJob& job, Index first, int count) {
    load(job.x, first, dim_, count, x_);
    search();
    if (job.save) save(job, first, count);
    Bundle y[kRoom];
    for (int i = 0; i < dim_; ++i) {
      y[i] = corral_[0][i];
      for (int j = 1; j < slots_; ++j) y[i] += weights_[j] * (corral_[j][i] - corral_[0][i]);
      y[i] = select(inside(), x_[i], y[i]);
    }
    store_answers(job, first, dim_, count, x_, y);
    return bits_of(is_set(lost_));
  }

  // Of `count` points, the lanes that are certainly within the hull.
  unsigned enclosed(const double* points, int count) {
    transpose_in(points, dim_, count, x_);
    search();
    return bits_of(inside()) & ~bits_of(is_set(lost_));
  }

 private:
  static constexpr int kRoom = D == kDynamic ? kMostDimensions : D;

  DR_FN BundleMask inside() const { return greater(size_, dim_ + 0.5); }

  DR_FN Bundle inner(const Bundle* a, const Bundle* b) const {
    Bundle sum = a[0] * b[0];
    for (int i = 1; i < dim_; ++i) sum += a[i] * b[i];
    return sum;
  }

  DR_FN Bundle score(int k) const {
    const double* vertex = hull_.centered + k * dim_;
    Bundle sum = residual_[0] * vertex[0];
    for (int i = 1; i < dim_; ++i) sum += residual_[i] * vertex[i];
    return sum;
  }

  // The largest score, and in `row` the first vertex that has it. Less their half squares,
  // the scores pick the nearest vertex, which is a start that seldom has to be dropped.
  template <bool Nearest = false>
  DR_FN Bundle scan(Bundle& row) const {
    Bundle best = Nearest ? score(0) - hull_.half_squares[0] : score(0);
    Bundle best_row(0.0);
    Bundle number(0.0);
    for (int k = 1; k < hull_.count; ++k) {
      const Bundle next = Nearest ? score(k) - hull_.half_squares[k] : score(k);
      number += 1.0;
      best_row = select(greater(next, best), number, best_row);
      best = larger(next, best);
    }
    row = best_row;
    return best;
  }

  void search() {
    Bundle reach(0.0);
    for (int i = 0; i < dim_; ++i) reach += magnitude(x_[i] - hull_.origin[i]);
    const BundleMask usable = greater(kFarthestQuick * hull_.radius, reach);  // false for NaN
    for (int i = 0; i < dim_; ++i) residual_[i] = select(usable, x_[i] - hull_.origin[i], 0.0);
    lost_ = 1.0 - flag(usable);
    for (int i = 0; i < dim_; ++i) x_[i] = select(usable, x_[i], hull_.origin[i]);
    Bundle row;
    Bundle unsettled(0.0);
    if (guesser_) {
      start_from_guesses(*guesser_);
      unsettled = descend();
    } else {
      size_ = 0.0;
      slots_ = 0;
      scan<true>(row);
      admit(1.0, row);
      weights_[0] = 1.0;
      for (int i = 0; i < dim_; ++i) residual_[i] = x_[i] - corral_[0][i];
    }
    for (int round = 0;; ++round) {
      const Bundle adding = (1.0 - unsettled) * (1.0 - lost_) * improvable(scan(row));
      const Bundle busy = adding + unsettled;
      if (round == 8 + 3 * dim_) lost_ = larger(lost_, busy);
      if (round == 8 + 3 * dim_ || !any(is_set(busy))) break;
      admit(adding, row);
      unsettled = descend();
    }
    const Bundle touching = flag(greater(kThin * hull_.radius, distance_));
    lost_ = larger(lost_, select(inside(), 0.0, touching));
  }

  DR_FN void pick(const int* rows, Bundle* vertex) const {
    for (int r = 0; r < kRegisters; ++r) {
      picked(hull_.vertices, dim_, rows + r * kLanes).read(dim_, vertex->part + r, kRegisters);
    }
  }

  DR_FN void start_from_guesses(Guesser& guesser) {
    double points[kBundle][kRoom];
    int faces[kRoom + 1][kBundle] = {};
    int sizes[kBundle];
    for (int r = 0; r < kRegisters; ++r) {
      LaneRows<double>(points[r * kLanes], kRoom, kLanes).write(dim_, x_->part + r, kRegisters);
    }
    slots_ = 1;
    for (int lane = 0; lane < kBundle; ++lane) {
      int face[Guesser::kMostSteps];
      sizes[lane] = smaller(guesser.guess(points[lane], face), dim_ + 1);
      for (int j = 0; j <= dim_; ++j) faces[j][lane] = face[j < sizes[lane] ? j : 0];
      slots_ = larger(slots_, sizes[lane]);
    }
    for (int r = 0; r < kRegisters; ++r) size_.part[r] = load(sizes + r * kLanes);
    const Bundle even = reciprocal(size_);
    for (int j = 0; j < slots_; ++j) {
      pick(faces[j], corral_[j]);
      for (int r = 0; r < kRegisters; ++r) rows_[j].part[r] = load(faces[j] + r * kLanes);
      weights_[j] = select(greater(size_, j + 0.5), even, 0.0);
    }
  }

  DR_FN Bundle improvable(Bundle best) {
    level_ = 0.0;
    for (int i = 0; i < dim_; ++i) level_ += residual_[i] * (corral_[0][i] - hull_.origin[i]);
    distance_ = square_root(larger(inner(residual_, residual_), DBL_MIN));
    return select(inside(), 0.0, flag(greater(best - level_, kNoise * hull_.radius * distance_)));
  }

  // Slots past a lane's size hold stale vertices with weight zero.
  DR_FN void admit(Bundle adding, const Bundle& row) {
    Bundle vertex[kRoom];
    int numbers[kBundle];
    for (int r = 0; r < kRegisters; ++r) store(row.part[r], numbers + r * kLanes);
    pick(numbers, vertex);
    for (int j = 0; j < slots_; ++j) {
      const BundleMask vacant = greater(j + 0.5, size_);
      for (int i = 0; i < dim_; ++i) corral_[j][i] = select(vacant, vertex[i], corral_[j][i]);
      rows_[j] = select(vacant, row, rows_[j]);
    }
    size_ += adding;
    if (!any(greater(size_, slots_ + 0.5))) return;
    for (int i = 0; i < dim_; ++i) corral_[slots_][i] = vertex[i];
    rows_[slots_] = row;
    weights_[slots_++] = 0.0;
  }

  // Gram-Schmidt on the edges from the first vertex. Vacant slots get zero columns.
  DR_FN void factor() {
    for (int j = 0; j + 1 < slots_; ++j) {
      Bundle edge[kRoom];
      for (int i = 0; i < dim_; ++i) edge[i] = corral_[j + 1][i] - corral_[0][i];
      for (int k = 0; k < j; ++k) r_[k][j] = remove(edge, q_[k]);
      const Bundle square = inner(edge, edge);
      const double least = kThin * kThin * hull_.radius * hull_.radius;
      const BundleMask used = greater(size_, j + 1.5);
      lost_ = larger(lost_, select(used, flag(greater(least, square)), 0.0));
      r_[j][j] = select(used, reciprocal(square_root(larger(square, least))), 0.0);
      for (int i = 0; i < dim_; ++i) q_[j][i] = edge[i] * r_[j][j];
    }
  }

  DR_FN Bundle remove(Bundle* v, const Bundle* unit) const {
    const Bundle along = inner(v, unit);
    for (int i = 0; i < dim_; ++i) v[i] = v[i] - along * unit[i];
    return along;
  }

  // The weights of the nearest point of the corral's affine hull, and the residual from it.
  DR_FN void solve_affine(Bundle* affine) {
    factor();
    Bundle rest[kRoom];
    for (int i = 0; i < dim_; ++i) rest[i] = x_[i] - corral_[0][i];
    for (int j = 1; j < slots_; ++j) affine[j] = remove(rest, q_[j - 1]);
    // The stopping test needs the residual normal to the face relative to its own length.
    for (int j = 1; j < slots_; ++j) affine[j] += remove(rest, q_[j - 1]);
    for (int i = 0; i < dim_; ++i) residual_[i] = rest[i];
    affine[0] = 1.0;
    for (int j = slots_ - 1; j > 0; --j) {
      for (int k = j + 1; k < slots_; ++k) affine[j] = affine[j] - r_[j - 1][k - 1] * affine[k];
      affine[j] = affine[j] * r_[j - 1][j - 1];
      affine[0] = affine[0] - affine[j];
    }
  }

  // One step of the minor cycle. Flags the lanes that dropped a vertex, and so need another.
  DR_FN Bundle descend() {
    Bundle affine[kRoom + 1];
    solve_affine(affine);
    Bundle fraction(2.0);
    Bundle leaving(kRoom + 1.0);
    for (int j = 0; j < slots_; ++j) {
      const Bundle fall = larger(weights_[j] - affine[j], DBL_MIN);
      const Bundle reach = select(greater(0.0, affine[j]), weights_[j] * reciprocal(fall), 2.0);
      leaving = select(greater(fraction, reach), j, leaving);
      fraction = smaller(reach, fraction);
    }
    const BundleMask dropping = greater(2.0, fraction);
    for (int j = 0; j < slots_; ++j) {
      const Bundle partway = larger(weights_[j] + fraction * (affine[j] - weights_[j]), 0.0);
      weights_[j] = select(dropping, partway, affine[j]);
    }
    if (!any(dropping)) return 0.0;
    for (int j = 0; j + 1 < slots_; ++j) {
      const BundleMask moves = greater(j + 0.5, leaving);
      for (int i = 0; i < dim_; ++i)
        corral_[j][i] = select(moves, corral_[j + 1][i], corral_[j][i]);
      rows_[j] = select(moves, rows_[j + 1], rows_[j]);
      weights_[j] = select(moves, weights_[j + 1], weights_[j]);
    }
    weights_[slots_ - 1] = select(dropping, 0.0, weights_[slots_ - 1]);
    size_ = size_ - flag(dropping);
    return flag(dropping) * (1.0 - lost_);
  }

  // A face with more vertices than the corral is left to the scalar kernel, which completes it.
  void save(const ForwardJob& job, Index first, int count) {
    const double tie = 2 * kNoise * hull_.radius + 4 * kEpsilon * length(hull_.origin, dim_);
    const Bundle lowest = level_ - tie * distance_;
    Bundle tied(0.0);
    for (int k = 0; k < hull_.count; ++k) tied += flag(greater(score(k), lowest));
    const Bundle is_partial = flag(greater(tied, size_)) * flag(greater(dim_ - 0.5, size_));
    lost_ = larger(lost_, is_partial);
    const int width = dim_ + 1;
    Bundle face[kRoom + 1];
    Bundle weights[kRoom + 1];
    for (int j = 0; j < width; ++j) {
      const BundleMask used = greater(size_, j + 0.5);
      face[j] = j < slots_ ? select(used, rows_[j], -1.0) : -1.0;
      weights[j] = j < slots_ ? weights_[j] : 0.0;
    }
    transpose_out(face, width, count, job.face + first * width);
    for (int* row = job.face + first * width; row < job.face + (first + count) * width; ++row) {
      if (*row >= 0) *row = hull_.numbers[*row];
    }
    transpose_out(weights, width, count, job.dual + first * width);
  }

  const Hull& hull_;
  Dimension<D> dim_;
  std::optional<Guesser> guesser_;
  int slots_ = 0;  // the largest corral so far
  Bundle x_[kRoom], residual_[kRoom], corral_[kRoom + 1][kRoom];
  Bundle rows_[kRoom + 1], weights_[kRoom + 1];
  Bundle q_[kRoom][kRoom], r_[kRoom][kRoom];  // the diagonal of R is stored inverted
  Bundle size_, lost_, level_, distance_;
};

std::vector<int> distinct(std::vector<int> numbers) {
  std::sort(numbers.begin(), numbers.end());
  numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());
  return numbers;
}

// The vertices of a cloud in 3-D that are farthest along directions spread over the sphere.
std::vector<int> outermost(const double* cloud, int count) {
  constexpr int kDirections = 64;
  constexpr double kGoldenAngle = 2.399963229728653;
  std::vector<int> found;
  for (int n = 0; n < kDirections; ++n) {
    const double height = (2 * n + 1.0) / kDirections - 1;
    const double ring = sqrt(1 - height * height);
    const double direction[] = {ring * cos(n * kGoldenAngle), ring * sin(n * kGoldenAngle), height};
    int best = 0;
    double most = -kInfinity;
    for (int k = 0; k < count; ++k) {
      const double score = dot(cloud + 3 * k, direction, 3);
      if (score > most) most = score, best = k;
    }
    found.push_back(best);
  }
  return distinct(found);
}

// In 3-D most of a cloud lies within the hull of a few points, and a large batch repays the search.
std::vector<int> worth_scanning(const Job& job) {
  const int count = job.shape.count;
  const double* cloud = job.parameters[0].data;
  std::vector<int> kept(count);
  std::iota(kept.begin(), kept.end(), 0);
  if (job.shape.dim != 3 || count <= 8 || job.points < 16 * Index{count}) return kept;
  const Hull core(job, outermost(cloud, count));
  if (!core.is_ordinary()) return kept;
  Arena unused;
  Lockstep<3> lanes(core, unused);
  kept = core.numbers;
  for_each_bundle(0, count, [&](Index first, int size) {
    const unsigned within = lanes.enclosed(cloud + 3 * first, size);
    for (int lane = 0; lane < size; ++lane) {
      if ((within >> lane & 1U) == 0) kept.push_back(static_cast<int>(first) + lane);
    }
  });
  return distinct(kept);
}

template <int D>
void project_batch(const ForwardJob& job, const Hull& hull, int threads, Leftovers& left) {
  const auto run = [&](Lockstep<D>& lanes, Chunk chunk) {
    for_each_bundle(chunk.begin, chunk.end, [&](Index first, int count) {
      left.add(first, count, lanes.run(job, first, count));
    });
  };
  const double cost = hull.dim * (10 + 0.5 * hull.count);
  share_with<Lockstep<D>>(Chunks::of(job.points, cost, 256, kBundle), threads, run, hull);
}

}  // namespace

bool project_in_lockstep(const ForwardJob& job, int threads, Leftovers& left) {
  const Operand& vertices = job.parameters[0];
  const int dim = job.shape.dim;
  const int count = job.shape.count;
  const bool fits = dim >= 3 && dim <= kMostDimensions && (dim == 3 || count <= kMostVertices);
  // Two lanes do not pay for the work that lockstep repeats.
  if (!fits || kLanes < 4 || job.points < kBundle || !vertices.shared()) return false;
  if (!all_finite(vertices.data, vertices.width)) return false;
  std::vector<int> chosen = worth_scanning(job);
  if (chosen.size() > kMostVertices) return false;
  const Hull hull(job, std::move(chosen));
  if (!hull.is_ordinary()) return false;
  const auto project = dim == 3   ? project_batch<3>
                       : dim == 8 ? project_batch<8>
                                  : project_batch<kDynamic>;
  project(job, hull, threads, left);
  return true;
}

}  // namespace drpinn
