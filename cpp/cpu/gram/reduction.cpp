#include "cpu/gram/reduction.hpp"

#include <Eigen/Core>
#include <array>
#include <cstring>

#include "cpu/drivers/recent.hpp"

namespace drpinn {
namespace {

using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr int kMostColumns = 3072;
// Equalities that are nearer to dependent than this are left to the orthogonal method.
constexpr double kLeastHeight = 1e-6;
// A product is quicker than a short triangular solve, but rounds more as the inverse grows.
constexpr int kMostInverted = 96;
constexpr double kLargestInverse = 8;
constexpr std::array kPreparedFrom = {part::G,  part::G2,     part::E,
                                      part::E2, part::metric, part::rounding};

int columns_of(Shape s) { return s.count + (s.bounded ? s.dim : 0); }

Index size_of(Shape s, int parameter) {
  for (int number = 0; number < kBlocks; ++number) {
    if (block_of(s, number).matrix == parameter) return Index{block_of(s, number).rows} * s.dim;
  }
  return parameter == part::rounding ? s.roundings : s.metric ? Index{s.dim} * s.dim : 0;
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
  for (const int p : kPreparedFrom) {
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
  static Recent<Reduction> recent;
  const auto found = recent.find([&](const Reduction& one) { return one.matches(job.shape, set); },
                                 [&] { return std::make_shared<const Reduction>(job.shape, set); });
  return found->is_sound ? found : nullptr;
}

Reduction::Reduction(Shape s, Parameters set)
    : shape(s),
      columns(columns_of(s)),
      stride((columns + kLanes - 1) / kLanes * kLanes),
      memory_(arena_bytes(s)),
      arena_(memory_.data()),
      normals(s, arena_),
      equalities(s, arena_) {
  for (std::size_t k = 0; k < kPreparedFrom.size(); ++k) {
    given_[k].assign(set[kPreparedFrom[k]], set[kPreparedFrom[k]] + size_of(s, kPreparedFrom[k]));
  }
  is_sound = !normals.bind(set).failed();
  if (is_sound) factor_equalities();
  if (is_sound && columns > 0) reduce_normals();
  is_sound = is_sound && !has_thin_wedge();
  normals.parts.set = nullptr;  // it outlives the caller's tensors
}

bool Reduction::matches(Shape s, Parameters set) const {
  bool same = s.dim == shape.dim && s.count == shape.count && s.equalities == shape.equalities &&
              s.bounded == shape.bounded && s.metric == shape.metric &&
              s.second_count == shape.second_count &&
              s.second_equalities == shape.second_equalities && s.roundings == shape.roundings &&
              s.single == shape.single;
  for (std::size_t k = 0; same && k < kPreparedFrom.size(); ++k) {
    same = given_[k].empty() || std::memcmp(given_[k].data(), set[kPreparedFrom[k]],
                                            given_[k].size() * sizeof(double)) == 0;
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
    double sum = 0;
    for (int i = 0; i < shape.dim; ++i) {
      sum += fabs(normals.row(c)[i]);
      are_rows_full = are_rows_full && fabs(normals.row(c)[i]) > 1e-5;
    }
    least_row_sum = smaller(least_row_sum, sum);
    const double height = equalities.resolve(c);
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

// Whether two normals are too nearly parallel for the Gram matrix to part them, and yet differ.
bool Reduction::has_thin_wedge() const {
  for (int i = 0; i < columns; ++i) {
    for (int j = 0; j < i && diagonal[i] > kLeastHeight; ++j) {
      const double product = gram_row(i)[j];
      if (product * product <= (1 - 1e-12) * diagonal[i] * diagonal[j] ||
          diagonal[j] <= kLeastHeight)
        continue;
      double square = 0;
      for (int k = 0; k < shape.dim; ++k) {
        const double rest = reduced[Index{i} * shape.dim + k] -
                            product / diagonal[j] * reduced[Index{j} * shape.dim + k];
        square += rest * rest;
      }
      const double blur =
          16 * normals.noise() + kRoundings * (normals.parts.matrix_rounding(constraint(i)) +
                                               normals.parts.matrix_rounding(constraint(j)));
      if (square > blur * blur * (1 + diagonal[i] / diagonal[j])) return true;
    }
  }
  return false;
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
