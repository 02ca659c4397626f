#include "dense/matrices.hpp"

#include <Eigen/Cholesky>
#include <Eigen/QR>

namespace drpinn::dense {
namespace {

using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

// Writes a given row into the slots.
void place_row(const Slots& slots, const programs::Entries& entries, const programs::Matrix& matrix,
               Index point, int row, double* out) {
  if (slots.free == slots.dim) {
    entries.write_row(matrix, point, row, out);
    return fill(out + slots.dim, 0.0, slots.width - slots.dim);
  }
  fill(out, 0.0, slots.width);
  const programs::Numbers values = programs::Entries::values_of(matrix, point);
  entries.of_row(matrix, row,
                 [&](int column, Index offset) { out[slots.of[column]] += values[offset]; });
}

}  // namespace

Slots::Slots(const programs::Presolve& presolve, std::vector<std::uint8_t> fixed)
    : is_fixed(std::move(fixed)), of(presolve.dim), dim(presolve.dim), rows(presolve.rows()) {
  free = static_cast<int>(std::count(is_fixed.begin(), is_fixed.end(), 0));
  free_width = padded(free);
  int next[2] = {0, free_width};
  for (int j = 0; j < dim; ++j) of[j] = next[is_fixed[j]]++;
  width = padded(next[1]);
  nodes = width + rows;
  springs = node(presolve.springs), hinges = node(presolve.hinges);
  const auto equalities = static_cast<int>(presolve.equalities.size());
  const bool is_shared = presolve.is_cost_shared && presolve.are_rows_shared;
  const bool is_linear = presolve.cost_entries < dim;
  eliminates = is_shared && equalities > 0 && free > 0 &&
               (!presolve.is_cost_diagonal || (!is_linear && 4 * equalities >= free));
  is_diagonal = presolve.is_cost_diagonal && !eliminates;
}

bool Rows::load(const programs::Program& program, const programs::Presolve& presolve, Index point) {
  fill(lengths.data(), 1.0, slots_.width);
  double total = 0;
  for (int i = 0; i < slots_.rows; ++i) {
    double* out = &entries[Index{i} * slots_.width];
    presolve.with_row(program, presolve.dim + i,
                      [&](const auto& walk, const auto& matrix, int row) {
                        place_row(slots_, walk, matrix, point, row, out);
                      });
    total += lengths[slots_.width + i] = sqrt(dot(out, out, slots_.width));
  }
  return total < kInfinity;
}

Coordinates::Coordinates(const Slots& slots, bool is_cost_diagonal)
    : count(slots.free),
      stride(slots.free_width),
      diagonal(slots.width),
      inverse_diagonal(slots.width),
      slots_(slots),
      is_cost_diagonal_(is_cost_diagonal),
      cost_(is_cost_diagonal ? slots.width : Index{slots.width} * slots.width),
      basis_(slots.is_diagonal ? 0 : Index{slots.free} * stride),
      root_(slots.is_diagonal ? 0 : Index{slots.free + 1} * stride) {
  fill(cost_.data(), 0.0, cost_.size());
}

bool Coordinates::load(const programs::Program& program, const programs::Presolve& presolve,
                       Index point) {
  const int width = slots_.width;
  fill(diagonal.data(), 0.0, width);
  const programs::Numbers values = programs::Entries::values_of(program.Q, point);
  for (int j = 0; j < slots_.dim; ++j) {
    const int slot = slots_.of[j];
    if (is_cost_diagonal_) {
      presolve.cost.of_row(program.Q, j,
                           [&](int /*column*/, Index offset) { diagonal[slot] += values[offset]; });
    } else {
      place_row(slots_, presolve.cost, program.Q, point, j, &cost_[Index{slot} * width]);
      diagonal[slot] = cost_[Index{slot} * width + slot];
    }
  }
  for (int i = 0; i < width && !is_cost_diagonal_; ++i) {
    for (int j = 0; j < i; ++j) {
      double &below = cost_[Index{i} * width + j], &above = cost_[Index{j} * width + i];
      below = above = (below + above) / 2;
    }
  }
  const auto is_sound = [](double entry) { return entry >= 0 && entry < kInfinity; };
  if (!std::all_of(diagonal.data(), diagonal.data() + width, is_sound)) return false;
  if (slots_.is_diagonal) return true;
  // The factor would not see an indefinite part among the fixed variables.
  if (slots_.free < slots_.dim && !is_cost_diagonal_ && !is_semidefinite()) return false;
  if (!all_finite(cost_.data(), cost_.size())) return false;
  is_definite = factor(0);
  return is_definite || factor(kProximalShare);
}

bool Coordinates::is_semidefinite() const {
  Matrix cost = Eigen::Map<const Matrix>(cost_.data(), slots_.width, slots_.width);
  cost.diagonal() = cost.diagonal().array() * (1 + kProximalShare) + DBL_MIN;
  return Eigen::LLT<Eigen::Ref<Matrix>>(cost).info() == Eigen::Success;
}

// Cholesky's R'R = Q + ε by rows, and then T = R⁻¹.
bool Coordinates::factor(double share) {
  const int size = slots_.free;
  double mean = 0;
  for (int j = 0; j < size; ++j) mean += diagonal[j] / size;
  double* column = &root_[Index{size} * stride];
  for (int j = 0; j < size; ++j) {
    double* row = &root_[Index{j} * stride];
    const int first = j / kLanes * kLanes;
    if (is_cost_diagonal_) fill(row, 0.0, stride);
    if (!is_cost_diagonal_) copy(&cost_[Index{j} * slots_.width], row, stride);
    if (diagonal[j] == 0 && max_abs(row, stride) > 0) return false;
    const double own = row[j] = diagonal[j] + share * (diagonal[j] > 0 ? diagonal[j] : mean);
    for (int k = 0; k < j; ++k) column[k] = root_[Index{k} * stride + j];
    long_combine(row + first, -1, column, j, RowsOf{&root_[first], stride}, stride - first);
    if (!(row[j] > kLeastPivot * own)) return false;
    const double inverse = 1 / sqrt(row[j]);
    for (int i = first; i < stride; ++i) row[i] *= inverse;
    row[j] = inverse;
  }
  for (int j = size - 1; j >= 0; --j) {
    double* row = &basis_[Index{j} * stride];
    const double* root = &root_[Index{j} * stride];
    const int first = j / kLanes * kLanes;
    fill(row, 0.0, stride);
    long_combine(row + first, -root[j], root + j + 1, size - j - 1,
                 RowsOf{row + stride + first, stride}, stride - first);
    row[j] = root[j];
    inverse_diagonal[j] = dot(row + first, row + first, stride - first);
  }
  fill(&inverse_diagonal[size], 0.0, slots_.width - size);
  return true;
}

void Coordinates::eliminate(const Rows& rows, const std::vector<int>& nodes) {
  const int size = slots_.free;
  const auto equalities = static_cast<int>(nodes.size());
  const Matrix whole = Eigen::Map<Matrix>(basis_.data(), size, stride).leftCols(size);
  Matrix given(equalities, size);
  for (int i = 0; i < equalities; ++i) copy(rows.of(nodes[i]), given.row(i).data(), size);
  Eigen::MatrixXd normals = (given * whole).transpose();
  const Eigen::VectorXd lengths = normals.colwise().norm().cwiseMax(DBL_MIN);
  normals.array().rowwise() /= lengths.transpose().array();
  Eigen::ColPivHouseholderQR<Eigen::MatrixXd> qr(normals);
  const auto rank = static_cast<int>(qr.setThreshold(1e-7).rank());
  const Eigen::MatrixXd turned = whole * Eigen::MatrixXd(qr.householderQ());
  const Eigen::MatrixXd lifted = qr.matrixR()
                                     .topLeftCorner(rank, rank)
                                     .triangularView<Eigen::Upper>()
                                     .solve(turned.leftCols(rank).transpose());
  lifts_.assign(Index{rank} * slots_.free_width, 0);
  for (int k = 0; k < rank; ++k) {
    const int i = qr.colsPermutation().indices()[k];
    independent.push_back(nodes[i]);
    for (int j = 0; j < size; ++j) {
      lifts_[Index{k} * slots_.free_width + j] = lifted(k, j) / lengths[i];
    }
  }
  count = size - rank, stride = padded(count);
  fill(basis_.data(), 0.0, basis_.size());
  Eigen::Map<Matrix>(basis_.data(), size, stride).leftCols(count) = turned.rightCols(count);
}

void Coordinates::apply_cost(const double* y, double* out) const {
  const int width = slots_.width;
  for (int j = 0; j < width; ++j) out[j] = is_cost_diagonal_ ? diagonal[j] * y[j] : 0;
  if (!is_cost_diagonal_) long_combine(out, 1, y, width, RowsOf{cost_.data(), width}, width);
}

void Coordinates::cost_terms(const double* y, double* out) const {
  const int width = slots_.width;
  for (int j = 0; j < width; ++j) out[j] = is_cost_diagonal_ ? fabs(diagonal[j] * y[j]) : 0;
  for (int i = 0; i < width && !is_cost_diagonal_; ++i) {
    add_magnitudes(out, y[i], &cost_[Index{i} * width], width);
  }
}

}  // namespace drpinn::dense
