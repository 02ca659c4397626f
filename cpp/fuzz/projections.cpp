// Random jobs for the projections. Where the numbers are ordinary, every quick way must agree with
// the general kernel, a point at a time.
#include "cpu/simd/shortcuts.hpp"
#include "fuzz/dice.hpp"
#include "kernels/catalog.hpp"

namespace drpinn {
namespace {

// Turns random numbers into a valid parameter, so that the search itself is reached.
void make_valid(Kind kind, int parameter, int dim, Numbers& values) {
  const Family family = traits_of(kind).family;
  const bool bounds = family == Family::bounds || family == Family::generators;
  const int role = parameter - static_cast<int>(family == Family::generators);
  const bool size = parameter == 0 && family == Family::size;
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (bounds ? role == 1 : size) values[i] = std::abs(values[i]);
    if (bounds && role == 0) values[i] = -std::abs(values[i]);
    if (kind == Kind::ellipsoid && parameter == 1) {
      values[i] = static_cast<double>(i % dim == dim - 1 - i / dim % dim);
    }
  }
}

// The same for the parts of an intersection, which may still be empty.
void make_valid_part(int parameter, int dim, bool may_clash, Numbers& values) {
  for (std::size_t i = 0; i < values.size(); ++i) {
    const std::size_t row = i / dim % dim;
    const std::size_t column = i % dim;
    double& value = values[i];
    const bool is_limit = parameter == part::h || parameter == part::h2;
    if ((is_limit && !may_clash) || parameter == part::upper) value = std::abs(value);
    if (parameter == part::lower) value = -std::abs(value);
    if (parameter == part::e || parameter == part::e2 || parameter == part::center)
      value *= values.size() % 2 == 0 ? 0 : 0.01;
    if (parameter == part::axes) value = 0.5 + std::abs(value);
    if (parameter == part::metric) value = row == column ? dim : std::tanh(value);
    if (parameter == part::rotation) value = static_cast<double>(column == dim - 1 - row);
  }
}

Shape draw_shape(Kind kind, Dice& dice) {
  const Family family = traits_of(kind).family;
  const bool counted = family != Family::size && family != Family::bounds;
  Shape shape{dice.between(1, dice.between(2, 19)), counted ? dice.between(1, 40) : 0};
  shape.relaxes = traits_of(kind).on_empty == OnEmpty::relax;
  if (family != Family::constraints || dice.between(0, 3) == 0) return shape;
  shape.count = dice.between(0, dice.between(0, 20));
  shape.equalities = dice.between(0, dice.between(0, shape.dim + 1));
  shape.second_count = dice.between(0, 1) * dice.between(0, shape.count);
  shape.second_equalities = dice.between(0, 1) * dice.between(0, shape.equalities);
  shape.bounded = dice.between(0, 1) == 1;
  shape.metric = dice.between(0, 2) == 0;
  shape.round = dice.between(0, 3) == 0;
  shape.rotated = shape.round && dice.between(0, 1) == 1;
  return shape;
}

bool is_given(const Job& job, int p) {
  if (!is_intersection(job.kind))
    return p != 3 || !job.distance;  // a tilted zonotope has no distance
  const Shape s = job.shape;
  const bool given[] = {true,      true,    true,  true, s.bounded, s.bounded, s.metric, s.round,
                        s.rotated, s.round, false, true, true,      true,      true};
  return given[p];
}

// Numbers as float32 or as float64.
class Array {
 public:
  Array() = default;
  Array(const Numbers& values, bool single) : single_(single) {
    if (!single) wide_ = values;
    for (std::size_t i = 0; single && i < values.size(); ++i)
      narrow_.push_back(narrowed(values[i]));
  }

  Reals reals() { return {single_ ? static_cast<void*>(narrow_.data()) : wide_.data(), single_}; }
  Numbers numbers() const { return single_ ? Numbers(narrow_.begin(), narrow_.end()) : wide_; }

 private:
  static float narrowed(double value) {
    return static_cast<float>(std::abs(value) > FLT_MAX ? value * kInfinity : value);
  }

  bool single_ = false;
  Numbers wide_;
  std::vector<float> narrow_;
};

bool is_finite(const Numbers& values) {
  return all_finite(values.data(), static_cast<Index>(values.size()));
}

bool agree(const Numbers& a, const Numbers& b, double tolerance) {
  return std::equal(a.begin(), a.end(), b.begin(), [&](double u, double v) {
    return (std::isnan(u) && std::isnan(v)) || std::abs(u - v) <= tolerance * (1 + std::abs(u));
  });
}

class Trial {
 public:
  explicit Trial(unsigned seed)
      : seed_(seed),
        dice_(seed),
        hostile_(dice_.between(0, 2) == 0),
        single_(flip()),
        placement_{dice_.between(1, 3)} {
    // Intersections have the most paths, so they get a second chance.
    job_.kind = draw_kind();
    if (!is_intersection(job_.kind)) job_.kind = draw_kind();
    job_.shape = draw_shape(job_.kind, dice_);
    job_.shape.single = single_;
    job_.points = dice_.between(1, 70);
    job_.distance = flip();
    job_.save = flip();
    draw_parameters();
    const Layout layout = layout_of(job_.kind, job_.shape);
    x_ = Array(dice_.numbers(size(), hostile_), single_);
    vector_ = Array(Numbers(size()), single_);
    squared_ = Array(Numbers(job_.points), single_);
    face_.resize(job_.points * layout.face);
    dual_.resize(job_.points * layout.dual);
    job_.x = x_.reals(), job_.vector = vector_.reals(), job_.squared = squared_.reals();
    if (job_.save) job_.face = face_.data(), job_.dual = dual_.data();
  }

  bool project() {
    const Outcome outcome = run_forward(job_, placement_).outcome;
    if (outcome.failed()) {
      require(hostile_ ||
                  outcome.fault == (job_.shape.relaxes ? Fault::hard_parts_empty : Fault::empty),
              "a valid set was refused", seed_);
      return false;
    }
    require(may_be_nan() || is_finite(vector_.numbers()), "an answer is not finite", seed_);
    Array expected(Numbers(size()), single_);
    ForwardJob plain = job_;
    plain.vector = expected.reals();
    plain.save = false;
    const bool failed = project_generally(plain, {job_.points}, 1).outcome.failed();
    const bool agrees =
        !failed && agree(expected.numbers(), vector_.numbers(), single_ ? FLT_EPSILON : 1e-11);
    require(hostile_ || agrees, "a quick way differs from the general one", seed_);
    return true;
  }

  void pull_back() {
    BackwardJob back;
    static_cast<Job&>(back) = job_;
    back.replay = !job_.save;
    Array upstream(dice_.numbers(job_.distance ? job_.points : size(), false), single_);
    Array x_gradient(Numbers(size()), single_);
    back.upstream = upstream.reals(), back.x_gradient = x_gradient.reals();
    Numbers gradients[kMaxParameters];
    for (int p = 0, learns = dice_.between(0, 1); learns == 1 && p < kMaxParameters; ++p) {
      const Operand& given = job_.parameters[p];
      gradients[p].resize(given.rows * given.width);
      if (given.data) back.gradients[p] = {gradients[p].data(), given.rows, given.width};
    }
    run_backward(back, placement_);
    require(may_be_nan() || is_finite(x_gradient.numbers()), "a gradient is not finite", seed_);
    for (const Numbers& gradient : gradients) {
      require(may_be_nan() || is_finite(gradient), "a parameter's gradient is not finite", seed_);
    }
  }

  void solve_face() {
    if (!is_intersection(job_.kind) || !job_.save || job_.distance) return;
    BackwardJob back;
    static_cast<Job&>(back) = job_;
    back.system = flip() ? System::projection : System::relaxation;
    Array right(dice_.numbers(job_.points * system_width(job_.shape), false), false);
    Array unknowns = right;
    back.upstream = right.reals(), back.x_gradient = unknowns.reals();
    run_backward(back, placement_);
    require(hostile_ || is_finite(unknowns.numbers()), "a face's system has no solution", seed_);
  }

 private:
  bool flip() { return dice_.between(0, 1) == 1; }
  Kind draw_kind() {
    return static_cast<Kind>(dice_.between(0, static_cast<int>(Kind::count) - 1));
  }
  Index size() const { return job_.points * job_.shape.dim; }
  bool may_be_nan() const { return hostile_ || traits_of(job_.kind).on_empty == OnEmpty::nan; }

  void draw_parameters() {
    const Layout layout = layout_of(job_.kind, job_.shape);
    const bool shares_matrices = flip();
    for (int p = 0; p < kMaxParameters; ++p) {
      const Index width = layout.parameter[p];
      if (width == 0 || !is_given(job_, p)) continue;
      const bool is_shared = shares_matrices && (p == part::G || p == part::G2 || p == part::E ||
                                                 p == part::E2 || p == part::metric);
      const Index rows = !is_shared && flip() ? job_.points : 1;
      Numbers values = dice_.numbers(rows * width, hostile_);
      if (!hostile_ || dice_.between(0, 7) > 0) {
        if (is_intersection(job_.kind))
          make_valid_part(p, job_.shape.dim, job_.shape.relaxes, values);
        if (!is_intersection(job_.kind)) make_valid(job_.kind, p, job_.shape.dim, values);
      }
      const bool is_narrow = single_ && rows > 1 && traits_of(job_.kind).reads_float32;
      job_.shape.narrow |= static_cast<unsigned>(is_narrow) << p;
      parameters_[p] = Array(Array(values, single_).numbers(), is_narrow);
      job_.parameters[p] = {static_cast<double*>(parameters_[p].reals().data), rows, width};
    }
  }

  unsigned seed_;
  Dice dice_;
  bool hostile_, single_;
  Placement placement_;
  ForwardJob job_;
  Array x_, vector_, squared_, parameters_[kMaxParameters];
  std::vector<int> face_;
  Numbers dual_;
};

}  // namespace

bool fuzz_projection(unsigned seed) {
  Trial trial(seed);
  const bool is_accepted = trial.project();
  if (is_accepted) trial.pull_back(), trial.solve_face();
  return is_accepted;
}

}  // namespace drpinn
