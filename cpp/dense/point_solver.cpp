#include "dense/point_solver.hpp"

#include <utility>

#include "programs/typical.hpp"

namespace drpinn::dense {

using programs::Status;
using programs::Verdict;

namespace {

constexpr int kMostRounds = 25;
// What is no better than this goes to the sparse engine.
constexpr double kGoodEnough = 1e-11;

}  // namespace

PointSolver::PointSolver(const Shared* shared)
    : presolve_(shared->presolve),
      slots_(shared->slots),
      own_rows_(shared->rows ? nullptr : std::make_unique<Rows>(slots_)),
      own_coordinates_(shared->coordinates
                           ? nullptr
                           : std::make_unique<Coordinates>(slots_, presolve_.is_cost_diagonal)),
      rows_(own_rows_ ? *own_rows_ : *shared->rows),
      coordinates_(own_coordinates_ ? *own_coordinates_ : *shared->coordinates),
      search_(slots_, rows_, coordinates_),
      set_(search_.set),
      instance_(presolve_),
      answer_(presolve_),
      equations_(presolve_),
      p_(slots_.width),
      curved_(slots_.width),
      gradient_(slots_.width),
      terms_(slots_.width),
      reduced_(set_.stride),
      excess_(slots_.nodes),
      weights_(slots_.nodes) {
  // The padding is fixed at zero.
  for (double* values : {p_.data(), set_.lower.data(), set_.upper.data(), search_.y.data()}) {
    fill(values, 0.0, slots_.width);
  }
}

void PointSolver::bind(const programs::Program& program) {
  program_ = &program;
  is_instance_bound_ = false;
}

bool PointSolver::load_matrices(Index point) {
  if (own_rows_ || own_coordinates_) set_.forget_normals();
  if (own_rows_) search_.pricing.forget();
  if (own_rows_ && !own_rows_->load(*program_, presolve_, point)) return false;
  if (own_coordinates_ && !own_coordinates_->load(*program_, presolve_, point)) return false;
  curvature_ = max_abs(coordinates_.diagonal.data(), slots_.width);
  return true;
}

// A variable whose cost hardly curves, beside `stiffness`, gets a proximal term.
void PointSolver::choose_ease(double stiffness, double share) {
  if (!(stiffness > 0)) stiffness = curvature_;
  if (!(stiffness > 0 && stiffness < kInfinity)) stiffness = 1;
  curvature_ = larger(curvature_, stiffness);
  int changes = 0;
  for (int j = 0; j < set_.stride; ++j) {
    const double own = coordinates_.diagonal[j];
    const double ease =
        j < slots_.free ? 1 / (own > 1e-2 * share * stiffness ? own : share * stiffness) : 0;
    changes |= static_cast<int>(ease != set_.ease[j]);
    set_.ease[j] = ease;
  }
  if (changes != 0) set_.forget_normals();
}

// The slope of the linear cost, over the likely size of the answer.
double PointSolver::linear_stiffness() const {
  const double size = programs::typical_limit(slots_.nodes, [&](int node) {
    return std::pair(set_.lower[node] / rows_.lengths[node],
                     set_.upper[node] / rows_.lengths[node]);
  });
  const double usual = programs::Sample(slots_.width, [&](int j) { return fabs(p_[j]); }).median();
  return smaller(max_abs(p_.data(), slots_.free), 1e3 * usual) / size;
}

void PointSolver::try_to_hold(int node, Side side) {
  const double height = set_.is_fixing(node) && set_.size() == 0 ? 1 : set_.measure(node);
  if (height == 0) return;
  set_.hold(node, side, height);
  if (set_.is_fixing(node)) search_.y[node] = set_.limit(node);
}

void PointSolver::begin(bool is_warm) {
  search_.clear();
  double* y = search_.y.data();
  for (int j = 0; j < slots_.dim; ++j) {
    const int slot = slots_.of[j];
    y[slot] = slot >= slots_.free ? set_.lower[slot] : is_warm ? answer_.point[j] : 0;
  }
  // With no row held, each variable can go straight to its own optimum.
  for (int j = 0; slots_.is_diagonal && !is_warm && j < slots_.free; ++j) {
    y[j] = -p_[j] * set_.ease[j];
    if (y[j] >= set_.upper[j])
      try_to_hold(j, kHeld);
    else if (y[j] <= set_.lower[j])
      try_to_hold(j, -kHeld);
  }
  for (const int node : coordinates_.independent) set_.side[node] = kHeld;
  for (int given = 0; is_warm && given < presolve_.nodes; ++given) {
    const int node = slots_.node(given);
    const Side side = answer_.sides[given];
    const bool is_taken_out =
        set_.side[node] != kFree || (node >= slots_.free && node < slots_.width);
    if (side == kFree || is_taken_out) continue;
    if (abs(side) == kBeyond)
      search_.come_to_rest(node, side > 0 ? set_.softness[node] : -set_.softness[node]);
    if (abs(side) == kHeld) try_to_hold(node, side);
  }
}

// Moves y onto the eliminated equalities.
void PointSolver::lift() {
  const std::vector<int>& rows = coordinates_.independent;
  const auto count = static_cast<int>(rows.size());
  double* y = search_.y.data();
  picked_products(rows_.picked(rows.data()), count, y, slots_.width, weights_.data());
  for (int k = 0; k < count; ++k) weights_[k] -= set_.upper[rows[k]];
  long_combine(y, -1, weights_.data(), count, coordinates_.lifts(), slots_.free_width);
}

// The Lagrangian's, in y, but for the eliminated equalities and the fixed variables' bounds.
void PointSolver::find_gradient() {
  const int width = slots_.width;
  const double* y = search_.y.data();
  coordinates_.apply_cost(y, curved_.data());
  for (int j = 0; j < width; ++j) {
    gradient_[j] = curved_[j] + p_[j] + (j < slots_.free ? set_.multiplier[j] : 0);
  }
  for (const std::vector<int>* nodes : {&set_.held, &search_.beyond}) {
    picks_.clear();
    for (const int node : *nodes) {
      if (node < width) continue;
      weights_[static_cast<Index>(picks_.size())] = set_.multiplier[node];
      picks_.push_back(node);
    }
    long_combine(gradient_.data(), 1, weights_.data(), static_cast<int>(picks_.size()),
                 rows_.picked(picks_.data()), width);
  }
  for (int k = 0; k < set_.size(); ++k) {
    const int node = set_.held[k];
    const double value = node < width ? y[node] : dot(rows_.of(node), y, width);
    excess_[k] = value - set_.compliance(node) * set_.multiplier[node] - set_.limit(node);
  }
}

void PointSolver::prepare_step() {
  if (slots_.is_diagonal) return copy(gradient_.data(), reduced_.data(), set_.stride);
  fill(reduced_.data(), 0.0, set_.stride);
  long_combine(reduced_.data(), 1, gradient_.data(), slots_.free, coordinates_.basis(),
               set_.stride);
}

// Given the variables' magnitudes in `terms_`.
double PointSolver::terms_of(int node) const {
  if (node < slots_.width) return terms_[node];
  const double* row = rows_.of(node);
  double sum = 0;
  DR_SUM(sum)
  for (int j = 0; j < slots_.width; ++j) sum += fabs(row[j]) * terms_[j];
  return sum + set_.compliance(node) * fabs(set_.multiplier[node]);
}

// A size for a point that has come back to about zero: the least of the limits.
double PointSolver::least_size() const {
  double least = max_abs(search_.reach.data(), slots_.width);
  if (search_.size > programs::kLeastShare * least) return 0;
  for (int node = 0; node < slots_.nodes; ++node) {
    for (const double limit : {set_.lower[node], set_.upper[node]}) {
      if (limit != 0) least = smaller(fabs(limit) / rows_.lengths[node], least);
    }
  }
  return least;
}

// After `find_gradient`. It also finds the multipliers of what was taken out.
double PointSolver::measure_errors(double least_size, bool with_open_nodes) {
  const int width = slots_.width;
  const double* y = search_.y.data();
  const double size = max_abs(y, width);
  for (int j = 0; j < width; ++j) {
    terms_[j] =
        fabs(y[j]) + programs::kLeastShare * smaller(search_.reach[j], larger(size, least_size));
  }
  double error = 0;
  const auto weigh = [&](int node, double off, double allowed) {
    if (off != 0) error = larger(error, fabs(off) / (terms_of(node) + DBL_MIN) * allowed);
  };
  // A row that depends on others may clash with them by its rounding.
  const double lenient = programs::kExact / program_->leniency();
  const double strictness = program_->is_strict ? programs::kExact / programs::kStrict : 1;
  for (int k = 0; k < set_.size(); ++k) weigh(set_.held[k], excess_[k], 1);
  for (const int node : coordinates_.independent) {
    weigh(node, dot(rows_.of(node), y, width) - set_.upper[node], 1);
  }
  if (with_open_nodes) {
    const double held_error = std::exchange(error, 0);
    search_.for_each_open([&](int node) {
      weigh(node, search_.violation(node, search_.pricing.value[node]),
            search_.is_excused(node) && lenient < 1 ? lenient : strictness);
    });
    // A huge coordinate has made a violation among the others look like rounding.
    if (error > kGoodEnough) search_.noise_share *= 1e-6;
    error = larger(error, held_error);
  }
  const std::vector<int>& rows = coordinates_.independent;
  const auto count = static_cast<int>(rows.size());
  picked_products(coordinates_.lifts(), count, gradient_.data(), slots_.free_width,
                  weights_.data());
  for (int k = 0; k < count; ++k) set_.multiplier[rows[k]] = -weights_[k];
  long_combine(gradient_.data(), -1, weights_.data(), count, rows_.picked(rows.data()), width);
  for (int j = slots_.free_width; j < width; ++j) set_.multiplier[j] = -gradient_[j];

  double slope = larger(max_abs(p_.data(), width), max_abs(curved_.data(), width));
  slope = larger(slope, 1e-6 * curvature_ * size);
  for (int node = slots_.springs; node < slots_.nodes; ++node) {
    slope = larger(slope, fabs(set_.multiplier[node]) * rows_.lengths[node]);
  }
  const double residual = max_abs(gradient_.data(), slots_.free);
  if (!(residual <= programs::kMostCancelled * slope) || !all_finite(gradient_.data(), width)) {
    return larger(error, residual < kInfinity ? 1 + residual / (slope + DBL_MIN) : kInfinity);
  }
  // A held variable's cost goes into its bound's multiplier, and excuses no error elsewhere.
  double forces = larger(max_abs(curved_.data(), width), 1e-6 * curvature_ * size);
  for (int j = 0; j < slots_.free; ++j)
    forces = larger(forces, set_.side[j] == kFree ? fabs(p_[j]) : 0);
  for (const int node : set_.held) {
    if (node >= width) forces = larger(forces, fabs(set_.multiplier[node]) * rows_.lengths[node]);
  }
  const auto dual_error = [&] {
    double most = 0;
    const double floor = programs::kLeastShare * smaller(slope, forces) + DBL_MIN;
    DR_MOST(most)
    for (int j = 0; j < slots_.free; ++j) {
      most = larger(most, fabs(gradient_[j]) / (terms_[j] + fabs(p_[j]) + floor));
    }
    return most;
  };
  // The sums' own sizes are a lower bound on their terms, and mostly that is enough.
  for (int j = 0; j < width; ++j) {
    terms_[j] =
        larger(fabs(curved_[j]), fabs(coordinates_.diagonal[j] * y[j])) + fabs(set_.multiplier[j]);
  }
  if (const double quick = dual_error(); quick <= programs::kExact) return larger(error, quick);
  coordinates_.cost_terms(y, terms_.data());
  for (const std::vector<int>* nodes :
       {&rows, &std::as_const(set_.held), &std::as_const(search_.beyond)}) {
    for (const int node : *nodes) {
      if (node >= width)
        add_magnitudes(terms_.data(), set_.multiplier[node], rows_.of(node), width);
    }
  }
  return larger(error, dual_error());
}

// The dependence that blocked the search may be Farkas's certificate.
bool PointSolver::proves_empty() {
  const int width = slots_.width;
  // Without units for the variables, nothing but rounding can be called small.
  programs::FarkasSum<double> sum(programs::kExact, kInfinity);
  fill(gradient_.data(), 0.0, width), fill(terms_.data(), 0.0, width);
  fill(curved_.data(), 0.0, width);  // the bounds' weights
  double largest = rows_.lengths[search_.blocker];
  for (int k = 0; k < set_.size(); ++k) {
    largest = larger(largest, fabs(set_.rates()[k]) * rows_.lengths[set_.held[k]]);
  }
  const auto add = [&](int node, double weight) {
    if (fabs(weight) * rows_.lengths[node] < programs::kNegligible * largest) return;
    if (node < width) return void(curved_[node] += weight);
    sum.add_row(weight, set_.lower[node], set_.upper[node]);
    add_scaled(gradient_.data(), weight, rows_.of(node), width);
    add_magnitudes(terms_.data(), weight, rows_.of(node), width);
    if (node >= slots_.springs) largest = kInfinity;  // A soft row proves nothing.
  };
  add(search_.blocker, search_.blocker_sign);
  for (int k = 0; k < set_.size(); ++k) add(set_.held[k], -search_.blocker_sign * set_.rates()[k]);
  add_scaled(curved_.data(), 1, gradient_.data(), width);
  const std::vector<int>& rows = coordinates_.independent;
  const auto count = static_cast<int>(rows.size());
  picked_products(coordinates_.lifts(), count, curved_.data(), slots_.free_width, weights_.data());
  for (int k = 0; k < count; ++k) add(rows[k], -weights_[k]);
  for (int j = 0; j < width; ++j)
    sum.add_variable(gradient_[j], terms_[j], set_.lower[j], set_.upper[j]);
  return largest < kInfinity && sum.proves(max_abs(search_.y.data(), width), program_->leniency());
}

// What is tight at no multiplier counts as held, for the derivative's sake.
void PointSolver::hold_tight() {
  search_.for_each_open([&](int node) {
    const double value = search_.pricing.value[node], noise = search_.noise(node);
    const bool is_up = value >= set_.upper[node] - noise;
    if (set_.side[node] != kFree || !(is_up || value <= set_.lower[node] + noise)) return;
    if (const double height = set_.measure(node); height > 0)
      set_.hold(node, is_up ? kHeld : -kHeld, height);
  });
}

Verdict PointSolver::solve(Index point, const programs::Start& start, const Precedent* precedent,
                           const programs::Answers& answers) {
  constexpr Verdict kGivesUp{Status::inaccurate};
  if (!std::exchange(is_instance_bound_, true)) instance_.bind(*program_);
  if (!load_matrices(point)) return kGivesUp;
  if (const Verdict verdict = instance_.read(point); !verdict.solved()) return verdict;
  for (int j = 0; j < slots_.dim; ++j) {
    const int slot = slots_.of[j];
    p_[slot] = instance_.p[j], set_.lower[slot] = instance_.lower(j),
    set_.upper[slot] = instance_.upper(j);
  }
  copy(instance_.lowers() + slots_.dim, &set_.lower[slots_.width], slots_.rows);
  copy(instance_.uppers() + slots_.dim, &set_.upper[slots_.width], slots_.rows);
  for (int node = slots_.springs; node < slots_.nodes; ++node) {
    const double weight = instance_.weight[node - slots_.springs];
    set_.softness[node] = node >= slots_.hinges ? weight : weight > 0 ? 1 / (2 * weight) : 0;
  }
  double share = 1e-3;
  const double stiffness = slots_.is_diagonal ? linear_stiffness() : 0;
  if (slots_.is_diagonal) choose_ease(stiffness, share);
  search_.pricing.bind(set_.lower.data(), set_.upper.data(), coordinates_.independent);
  const bool follows = precedent && precedent->p == instance_.p && can_follow(precedent->answer);
  if (follows) answer_ = precedent->answer;
  begin(follows || instance_.read_start(start, answer_));
  double before = kInfinity;
  lift();
  find_gradient();
  for (int round = 0; round < kMostRounds; ++round) {
    prepare_step();
    search_.restore(reduced_.data(), excess_.data());
    const DualSearch::End end = search_.run();
    if (end == DualSearch::End::lost) break;
    if (end == DualSearch::End::blocked) {
      if (proves_empty()) return {Status::empty};
      search_.excuse(search_.blocker);
    } else {
      find_gradient();
      const double error = measure_errors(least_size(), true);
      const double enough = program_->is_strict ? programs::kExact : kGoodEnough;
      if (error <= programs::kExact || (error <= enough && error > 0.2 * before)) {
        if (answers.face) hold_tight();
        collect_answer();
        return instance_.write(answer_, answers) ? Verdict{} : kGivesUp;
      }
      if (error > 0.9 * before && (error < 1e-7 || round > 8)) break;
      before = error;
      // Longer proximal steps would have lost digits at first, and are now needed.
      if (slots_.is_diagonal && round % 3 == 2 && round < 9 && error > 1e-7) {
        collect_answer();
        choose_ease(stiffness, share *= 1e-2);
        begin(true);
      }
    }
    lift();
    find_gradient();
  }
  return kGivesUp;
}

std::unique_ptr<Precedent> PointSolver::precedent() const {
  bool is_definite = slots_.is_diagonal || coordinates_.is_definite;
  for (int j = 0; slots_.is_diagonal && j < slots_.free; ++j) {
    is_definite = is_definite && set_.ease[j] == 1 / coordinates_.diagonal[j];
  }
  return is_definite ? std::make_unique<Precedent>(Precedent{instance_.p, answer_}) : nullptr;
}

bool PointSolver::can_follow(const programs::NodeAnswer& other) const {
  for (int node = 0; node < presolve_.nodes; ++node) {
    const Side side = other.sides[node];
    if (side != kFree && !(fabs(side > 0 ? instance_.upper(node) : instance_.lower(node)) < 1e15))
      return false;
  }
  return true;
}

void PointSolver::collect_answer() {
  const double* y = search_.y.data();
  for (int j = 0; j < slots_.dim; ++j) {
    const int slot = slots_.of[j];
    answer_.multipliers[j] = set_.multiplier[slot];
    answer_.sides[j] = slot >= slots_.free ? kHeld : set_.side[slot];
    answer_.point[j] = set_.side[slot] == kFree ? y[slot] : set_.limit(slot);
  }
  std::copy_n(&set_.multiplier[slots_.width], slots_.rows, answer_.multipliers.data() + slots_.dim);
  std::copy_n(&set_.side[slots_.width], slots_.rows, answer_.sides.data() + slots_.dim);
  answer_.cost = dot(y, curved_.data(), slots_.width) / 2 + dot(y, p_.data(), slots_.width);
}

// That is a programme too, with equalities alone.
bool PointSolver::solve_face(Index point, const programs::FaceSolve& job) {
  if (!load_matrices(point)) return false;
  equations_.read(*program_, job, point);
  if (slots_.is_diagonal) choose_ease(0, 1e-6);
  search_.clear();
  double* y = search_.y.data();
  fill(y, 0.0, slots_.width), fill(search_.reach.data(), kInfinity, slots_.width);
  for (const int node : coordinates_.independent) set_.side[node] = kHeld;
  for (int given = 0; given < presolve_.nodes; ++given) {
    const int node = slots_.node(given);
    const bool is_held = equations_.compliance[given] < kInfinity;
    const bool is_fixed = node >= slots_.free && node < slots_.width;
    set_.lower[node] = set_.upper[node] = equations_.shift[given];
    set_.softness[node] = equations_.compliance[given];
    if (given < slots_.dim) p_[node] = -equations_.force[given];
    if (is_fixed) y[node] = equations_.shift[given];
    if (is_held && !is_fixed && set_.side[node] == kFree) try_to_hold(node, kHeld);
    if (is_held != (is_fixed || set_.side[node] != kFree)) return false;
  }
  double before = kInfinity;
  for (int round = 0;; ++round) {
    lift();
    find_gradient();
    prepare_step();
    search_.correct(reduced_.data(), excess_.data());
    find_gradient();
    const double error = measure_errors(max_abs(p_.data(), slots_.width) / curvature_, false);
    if (error <= programs::kRefined || (error <= kGoodEnough && error > 0.2 * before)) break;
    if (!(error <= 0.5 * before) || round == kMostRounds) return false;
    before = error;
  }
  for (int j = 0; j < slots_.dim; ++j) {
    equations_.step[j] = set_.side[slots_.of[j]] == kFree ? y[slots_.of[j]] : equations_.shift[j];
  }
  for (int given = 0; given < presolve_.nodes; ++given) {
    equations_.change[given] = set_.multiplier[slots_.node(given)];
  }
  equations_.write(*program_, point);
  return true;
}

Index PointSolver::bytes() const {
  return search_.bytes() + instance_.bytes() + 8 * bytes_of(weights_) +
         (own_rows_ ? own_rows_->bytes() : 0) + (own_coordinates_ ? own_coordinates_->bytes() : 0);
}

}  // namespace drpinn::dense
