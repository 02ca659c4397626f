#include "programs/instance.hpp"

#include <utility>

#include "programs/row_law.hpp"

namespace drpinn::programs {

void Instance::bind(const Program& program) {
  program_ = &program;
  point_ = 0;
  const int nodes = presolve_.nodes;
  limits_.lower.assign(nodes, -kInfinity);
  limits_.upper.assign(nodes, kInfinity);
  limits_.lower_row.assign(nodes, -1);
  limits_.upper_row.assign(nodes, -1);
  limits_.verdict = {};
  are_all_shared_ = true;
  for (const Block& block : program.blocks) {
    if (is_shared(block)) merge(block);
    are_all_shared_ = are_all_shared_ && is_shared(block);
  }
  if (are_all_shared_) return settle_clashes();
  shared_ = limits_;
}

Verdict Instance::read(Index point) {
  point_ = point;
  program_->p.at(point).typed([&](const auto* given) { std::copy_n(given, p.size(), p.data()); });
  if (!all_finite(p.data(), presolve_.dim)) return Verdict::invalid(Cause::linear_cost);
  if (are_all_shared_) return clip_masks(), limits_.verdict;
  limits_ = shared_;
  for (const Block& block : program_->blocks) {
    if (!is_shared(block)) merge(block);
  }
  settle_clashes();
  clip_masks();
  return limits_.verdict;
}

double mask_level(const double* p, int dim) {
  constexpr double kLeastMask = 1e6, kGap = 1e5, kAbove = 1e4;
  double level = kInfinity;
  for (double top = max_abs(p, dim); top >= kLeastMask;) {
    double next = 0;
    for (int j = 0; j < dim; ++j) next = larger(next, fabs(p[j]) < top / 10 ? fabs(p[j]) : 0);
    if (next == 0 || next > top / kGap) break;
    level = kAbove * (top = next);
  }
  return level;
}

void Instance::clip_masks() {
  masks_.clear();
  const double level = masked_from = mask_level(p.data(), presolve_.dim);
  for (int j = 0; program_->clips_masks && level < kInfinity && j < presolve_.dim; ++j) {
    if (fabs(p[j]) <= level || !std::isfinite(p[j] > 0 ? lower(j) : upper(j))) continue;
    if (program_->smoothing == 0) {
      masks_.emplace_back(j, std::exchange(p[j], copysign(level, p[j])));
    } else if (fabs(p[j]) > 1e8 * larger(level, program_->smoothing)) {
      // On the path the slack depends on the cost, but this one leaves none that rounding could
      // show.
      if (std::exchange(are_all_shared_, false)) shared_ = limits_;
      limits_.lower[j] = limits_.upper[j] = p[j] > 0 ? lower(j) : upper(j);
      masks_.emplace_back(j, std::exchange(p[j], 0));
    }
  }
}

void Instance::merge(const Block& block) {
  const Numbers lowers = block.lowers(point_), uppers = block.uppers(point_);
  const bool is_equality = block.law == Law::equal;
  Verdict& verdict = limits_.verdict;
  for (int row = 0; row < block.matrix.height; ++row) {
    const int given = block.first + row;
    const int node = presolve_.origins[given].node;
    const double factor = presolve_.factor(*program_, point_, given);
    double low = lowers[row], high = uppers[row];
    if (!(low <= high && low < kInfinity && high > -kInfinity)) {
      if (std::isnan(low) || std::isnan(high) || is_equality || block.is_soft()) {
        verdict = Verdict::invalid(Cause::limit);
      } else if (verdict.solved()) {
        verdict.status = Status::empty;
      }
      continue;
    }
    if (block.is_soft()) {
      const double cost = weight[node - presolve_.springs] = block.weight.at(point_)[row];
      if (!(cost >= 0 && cost < kInfinity)) verdict = Verdict::invalid(Cause::weight);
      if (cost == 0) continue;
    } else if (node == Origin::kZeroRow || factor == 0) {
      if ((low > 0 || high < 0) && verdict.solved()) verdict.status = Status::empty;
      continue;
    } else if (factor != 1) {
      if (!std::isfinite(factor)) verdict = Verdict::invalid(Cause::matrix);
      if (factor < 0) std::swap(low, high);
      low /= factor, high /= factor;
    }
    // An equality wins a tie, since it holds whichever way its limit moves.
    if (low > limits_.lower[node] || (is_equality && low == limits_.lower[node])) {
      limits_.lower[node] = low, limits_.lower_row[node] = given;
    }
    if (high < limits_.upper[node] || (is_equality && high == limits_.upper[node])) {
      limits_.upper[node] = high, limits_.upper_row[node] = given;
    }
  }
}

// Limits that cross by their own rounding meet, and within the boxes.
void Instance::settle_clashes() {
  double* lower = limits_.lower.data();
  double* upper = limits_.upper.data();
  int clashes = 0;
  for (int node = 0; node < presolve_.nodes; ++node) {
    clashes |= static_cast<int>(lower[node] > upper[node]);
  }
  for (int node = 0; clashes != 0 && node < presolve_.nodes; ++node) {
    if (lower[node] <= upper[node]) continue;
    if (lower[node] - upper[node] > program_->leniency() * fabs(lower[node])) {
      if (limits_.verdict.solved()) limits_.verdict.status = Status::empty;
      continue;
    }
    for (const Block& block : program_->blocks) {
      if (block.matrix.form != Form::identity || block.is_soft() || node >= presolve_.dim) continue;
      upper[node] = larger(upper[node], block.lowers(point_)[node]);
    }
    lower[node] = upper[node];
  }
}

bool Instance::read_start(const Start& start, NodeAnswer& guess) const {
  if (!start.point.given) return false;
  double* y = guess.point.data();
  start.point.at(point_).typed([&](const auto* given) { std::copy_n(given, presolve_.dim, y); });
  const double size = max_abs(y, presolve_.dim);
  fill(guess.multipliers.data(), 0.0, presolve_.nodes);
  fill(guess.sides.data(), kFree, presolve_.nodes);
  for (std::size_t number = 0; number < program_->blocks.size(); ++number) {
    const Block& block = program_->blocks[number];
    const Array& known = start.multipliers[number];
    const Numbers multipliers = known.given ? known.at(point_) : Numbers{};
    for (int row = 0; row < block.matrix.height; ++row) {
      const int node = presolve_.origins[block.first + row].node;
      if (node == Origin::kZeroRow || (known.given && multipliers[row] == 0)) continue;
      const double factor = presolve_.factor(*program_, point_, block.first + row);
      const double value = presolve_.entries[number].times(block.matrix, point_, row, y) / factor;
      if (known.given) {
        // A limit that has moved far away would draw the point after it.
        const double force = factor * multipliers[row],
                     limit = force > 0 ? upper(node) : lower(node);
        if (fabs(limit) > 1e3 * (fabs(value) + size)) continue;
        guess.multipliers[node] += force;
        guess.sides[node] = force > 0 ? kHeld : -kHeld;
        continue;
      }
      const double slack = 1e-6 * fabs(value);
      if (value >= upper(node) - slack) guess.sides[node] = kHeld;
      if (value <= lower(node) + slack) guess.sides[node] = -kHeld;
    }
  }
  for (int node = 0; node < presolve_.nodes; ++node) {
    Side& side = guess.sides[node];
    if (!std::isfinite(side > 0 ? upper(node) : lower(node))) side = kFree;
    const bool is_hinge = node >= presolve_.hinges;
    if (is_hinge &&
        fabs(guess.multipliers[node]) >= (1 - 1e-6) * weight[node - presolve_.springs]) {
      side = static_cast<Side>(side * kBeyond);
    }
  }
  return all_finite(y, presolve_.dim) && all_finite(guess.multipliers.data(), presolve_.nodes);
}

bool Instance::write(NodeAnswer& answer, const Answers& answers) const {
  for (const auto& [j, given] : masks_) {
    const double bound = given > 0 ? lower(j) : upper(j);
    if (answer.sides[j] == kFree || answer.point[j] != bound) return false;
    answer.multipliers[j] -= given - p[j];
    answer.cost +=
        (given - p[j]) * bound + program_->smoothing;  // which is its cost times its slack
    if (answer.multipliers[j] * given > 0) return false;
  }
  const int rows = program_->rows;
  double* y = answers.point + point_ * presolve_.dim;
  double* multipliers = answers.multipliers + point_ * rows;
  Side* face = answers.face ? answers.face + point_ * rows : nullptr;
  for (int j = 0; j < presolve_.dim; ++j) {
    y[j] = smaller(larger(answer.point[j], lower(j)), upper(j));
  }
  fill(multipliers, 0.0, rows);
  if (face) fill(face, kFree, rows);
  // Which rows are held is as good as random, so they are listed without a branch.
  const double *forces = answer.multipliers.data(), *low = lowers(), *high = uppers();
  const Side* sides = answer.sides.data();
  const int* owners[2] = {limits_.lower_row.data(), limits_.upper_row.data()};
  int* pushing = pushing_.data();
  int count = 0;
  for (int node = 0, nodes = presolve_.nodes; node < nodes; ++node) {
    pushing[count] = node;
    count += static_cast<int>(sides[node] != kFree) | static_cast<int>(forces[node] != 0);
  }
  const bool has_factors = presolve_.has_factors;
  for (int k = 0; k < count; ++k) {
    const int node = pushing[k];
    const bool goes_by_sign = sides[node] == kFree || low[node] == high[node];
    const int is_up = static_cast<int>((goes_by_sign ? forces[node] : sides[node]) >= 0);
    const int given = owners[is_up][node];
    if (given < 0) continue;
    // The sign may be wrong by rounding, and then the multiplier is zero.
    int sign = 2 * is_up - 1;
    const double signed_force = sign * forces[node];
    double multiplier = sign * (signed_force + fabs(signed_force)) / 2;
    if (has_factors) {
      const double factor = presolve_.factor(*program_, point_, given);
      multiplier /= factor, sign = factor > 0 ? sign : -sign;
    }
    multipliers[given] = multiplier + 0.0;
    if (face) face[given] = static_cast<Side>(sign * abs(sides[node]));
  }
  answers.value[point_] = answer.cost + (presolve_.has_soft_rows() ? soft_cost(y, face) : 0);
  answers.status[point_] = static_cast<Index>(Status::solved);
  return true;
}

// A row without weight was left out, but the derivative in that weight needs its side.
double Instance::soft_cost(const double* y, Side* face) const {
  double total = 0;
  for (int node = presolve_.springs; node < presolve_.nodes; ++node) {
    const int given = presolve_.sources[node - presolve_.dim];
    const int number = presolve_.origins[given].block;
    const Block& block = program_->blocks[number];
    const int index = given - block.first;
    const GivenRow row(block, point_, index);
    const double excess =
        row.excess(presolve_.entries[number].times(block.matrix, point_, index, y));
    total += row.weight * (row.law == Law::hinge ? fabs(excess) : excess * excess);
    if (face && row.weight == 0 && excess != 0) face[given] = excess > 0 ? kBeyond : -kBeyond;
  }
  return total;
}

void write_failure(const Program& program, Index point, Status status, const Answers& answers) {
  fill<double>(answers.point + point * program.dim, NAN, program.dim);
  fill<double>(answers.multipliers + point * program.rows, NAN, program.rows);
  if (answers.face) fill(answers.face + point * program.rows, kFree, program.rows);
  answers.value[point] = NAN;
  answers.status[point] = static_cast<Index>(status);
}

void FaceEquations::read(const Program& program, const FaceSolve& job, Index point) {
  const Index first = point * (program.dim + program.rows);
  force = job.right + first;
  step = job.unknowns + first;
  const Side* face = job.answers.face + point * program.rows;
  const double* multipliers = job.answers.multipliers + point * program.rows;
  fill(compliance.data(), kInfinity, presolve_.nodes);
  fill(shift.data(), 0.0, presolve_.nodes);
  held_.resize(program.rows + 1);
  int count = 0;
  for (int given = 0; given < program.rows; ++given) {
    held_[count] = given;
    count += static_cast<int>(abs(face[given]) == kHeld &&
                              presolve_.origins[given].node != Origin::kZeroRow);
  }
  held_.resize(count);
  for (const int given : held_) {
    const Origin& origin = presolve_.origins[given];
    const Block& block = program.blocks[origin.block];
    const double right = force[program.dim + given];
    if (right != 0) shift[origin.node] = right / presolve_.factor(program, point, given);
    compliance[origin.node] = 0;
    is_inequality[origin.node] = static_cast<std::uint8_t>(block.law != Law::equal);
    if (block.law != Law::spring && program.smoothing == 0) continue;
    const GivenRow row(block, point, given - block.first);
    compliance[origin.node] =
        row.slopes(face[given], multipliers[given], program.smoothing).compliance;
  }
}

void FaceEquations::write(const Program& program, Index point) const {
  double* changes = step + program.dim;
  fill(changes, 0.0, program.rows);
  for (const int given : held_) {
    changes[given] =
        change[presolve_.origins[given].node] / presolve_.factor(program, point, given);
  }
}

}  // namespace drpinn::programs
