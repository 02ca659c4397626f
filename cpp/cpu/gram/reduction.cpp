#include "cpu/gram/reduction.hpp"

#include <Eigen/Core>
#include <array>
#include <cstring>
#include <list>
#include <mutex>

namespace drpinn {
namespace {

using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr int kMostColumns = 3072;
constexpr std::size_t kMostKept = 8;
constexpr Index kMostKeptBytes = Index{1} << 28;
// Equalities that are nearer to dependent than this are left to the orthogonal method.
constexpr double kLeastHeight = 1e-7;
// A product is quicker than a short triangular solve, but rounds more as the inverse grows.
constexpr int kMostInverted = 96;
constexpr double kLargestInverse = 8;
constexpr std::array<int, 3> kMatrices = {part::G, part::E, part::metric};

int columns_of(Shape s) { return s.count + (s.bounded ? s.dim : 0); }

Index size_of(Shape s, int matrix) {
  const int rows = matrix == part::G   ? s.count
                   : matrix == part::E ? s.equalities
                   : s.metric          ? s.dim
                                       : 0;
  return Index{rows} * s.dim;
}

std::size_t arena_bytes(Shape s) {
  Arena measure;
  const Normals<kDynamic> normals(s, measure);
  const WorkingSet<kDynamic> equalities(s, measure);
  return measure.used();
}

// It depends on the job's sizes alone, so that what is kept never changes an answer.
bool suits(const Job& job) {
  const Shape s = job.shape;
  const Index rows = s.count + s.equalities;
  const Index columns = columns_of(s);
  for (const int p : {part::G, part::E, part::metric, part::rounding}) {
    if (!job.parameters[p].shared()) return false;
  }
  if (!is_intersection(job.kind) || s.round || s.dim <= 4 || columns > kMostColumns) return false;
  // Bounds are cheapest as fixed variables while the rows are few.
  if (s.bounded && (rows == 1 || (!s.metric && 12 * rows < s.dim))) return false;
  return columns <= larger(64, 4 * s.dim) || (columns <= 24 * s.dim && columns <= job.points);
}

}  // namespace

std::shared_ptr<const Reduction> Reduction::of(const Job& job) {
  if (!suits(job)) return nullptr;
  const double* set[kMaxParameters];
  for (int p = 0; p < kMaxParameters; ++p) set[p] = job.parameters[p].data;
  static std::mutex guard;
  static std::list<std::shared_ptr<const Reduction>> kept;
  std::shared_ptr<const Reduction> found;
  // Never waits, since a fork can leave the lock held for good.
  if (const std::unique_lock lock(guard, std::try_to_lock); lock) {
    const auto same = std::find_if(kept.begin(), kept.end(),
                                   [&](const auto& one) { return one->matches(job.shape, set); });
    if (same != kept.end()) {
      kept.splice(kept.begin(), kept, same);
      found = kept.front();
    }
  }
  if (!found) {
    found = std::make_shared<const Reduction>(job.shape, set);
    if (const std::unique_lock lock(guard, std::try_to_lock);
        lock && found->bytes() <= kMostKeptBytes) {
      kept.push_front(found);
      Index total = 0;
      for (const auto& one : kept) total += one->bytes();
      for (; total > kMostKeptBytes || kept.size() > kMostKept; kept.pop_back())
        total -= kept.back()->bytes();
    }
  }
  return found->is_sound ? found : nullptr;
}

Reduction::Reduction(Shape s, Parameters set)
    : shape(s),
      columns(columns_of(s)),
      stride((columns + kLanes - 1) / kLanes * kLanes),
      memory_(arena_bytes(s)),
      arena_(memory_.data()),
      rounding_(rounding_of(set, s)),
      normals(s, arena_),
      equalities(s, arena_) {
  for (std::size_t k = 0; k < kMatrices.size(); ++k) {
    given_[k].assign(set[kMatrices[k]], set[kMatrices[k]] + size_of(s, kMatrices[k]));
  }
  is_sound = !normals.bind(set).failed();
  if (is_sound) factor_equalities();
  if (is_sound && columns > 0) reduce_normals();
}

bool Reduction::matches(Shape s, Parameters set) const {
  bool same = s.dim == shape.dim && s.count == shape.count && s.equalities == shape.equalities &&
              s.bounded == shape.bounded && s.metric == shape.metric &&
              rounding_of(set, s) == rounding_;
  for (std::size_t k = 0; same && k < kMatrices.size(); ++k) {
    same = given_[k].empty() ||
           std::memcmp(given_[k].data(), set[kMatrices[k]], given_[k].size() * sizeof(double)) == 0;
  }
  return same;
}

Index Reduction::bytes() const {
  std::size_t numbers = combinations.size() + inverse.size() + reduced.size() + gram.size();
  for (const std::vector<double>& matrix : given_) numbers += matrix.size();
  return static_cast<Index>(arena_.used() + numbers * sizeof(double));
}

void Reduction::factor_equalities() {
  equalities.clear(normals);
  for (int c = shape.count; c < shape.count + shape.equalities; ++c) {
    if (normals.scale(c) == 0) continue;
    const double height = equalities.resolve(c, rounding_);
    if (height == 0) dependents.push_back(c);
    if (height > 0) equalities.hold(c, height);
    is_sound = is_sound && (height == 0 || height > kLeastHeight * equalities.amplified);
  }
  for (const int c : dependents) {
    equalities.decompose(normals.row(c));
    const double* exchange = equalities.exchange;
    combinations.insert(combinations.end(), exchange, exchange + equalities.rank());
  }
  const int rank = equalities.rank();
  if (rank > kMostInverted) return;
  inverse.assign(Index{rank} * rank, 0);
  for (int j = 0; j < rank; ++j) {
    inverse[Index{j} * rank + j] = 1;
    equalities.basis.solve_transposed(&inverse[Index{j} * rank]);
  }
  if (max_abs(inverse.data(), rank * rank) > kLargestInverse) inverse.clear();
}

void Reduction::to_basis(const double* limits, double* coordinates) const {
  const int rank = equalities.rank();
  if (inverse.empty()) {
    copy(limits, coordinates, rank);
    return equalities.basis.solve_transposed(coordinates);
  }
  fill(coordinates, 0.0, rank);
  combine(coordinates, 1, limits, rank, RowsOf{inverse.data(), rank}, rank);
}

void Reduction::reduce_normals() {
  const int dim = shape.dim;
  reduced.assign(Index{columns} * dim, 0);
  for (int j = 0; j < columns; ++j) {
    const int axis = constraint(j) - normals.rows();
    if (axis < 0) copy(normals.row(constraint(j)), &reduced[Index{j} * dim], dim);
    if (axis >= 0) reduced[Index{j} * dim + axis] = 1;
  }
  Eigen::Map<Matrix> rows(reduced.data(), columns, dim);
  const Eigen::Map<const Matrix> basis(equalities.basis.q(0), equalities.rank(), dim);
  const Matrix along = rows * basis.transpose();
  rows.noalias() -= along * basis;
  gram.assign(Index{columns} * stride, 0);
  Eigen::Map<Matrix> products(gram.data(), columns, stride);
  products.leftCols(columns).noalias() += rows * rows.transpose();
  diagonal.assign(stride, 0);
  for (int j = 0; j < columns; ++j) diagonal[j] = products(j, j);
}

}  // namespace drpinn
