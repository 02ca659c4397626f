// A short, seeded fuzz of the kernels, for ASan and UBSan. Every buffer has its exact size.
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "cpu/activation.hpp"
#include "cpu/relay.hpp"
#include "kernels/catalog.hpp"

namespace drpinn {
namespace {

using Numbers = std::vector<double>;

class Dice {
 public:
  explicit Dice(unsigned seed) : engine_(seed) {}

  int between(int low, int high) { return std::uniform_int_distribution<>(low, high)(engine_); }

  // Small integers give ties, repeats and flat sets; hostile values give everything else.
  Numbers numbers(Index count, bool hostile) {
    constexpr double kOdd[] = {NAN,      kInfinity, -kInfinity, DBL_MAX,
                               -DBL_MAX, DBL_MIN,   5e-324,     -0.0};
    const bool lattice = between(0, 1) == 1;
    const double scale = hostile ? std::pow(10.0, 50 * between(-6, 6)) : 1;
    Numbers values(count);
    for (double& value : values) {
      value = scale * (lattice ? between(-2, 2) : std::normal_distribution<>()(engine_));
    }
    if (hostile && count > 0 && between(0, 1) == 1) {
      values[between(0, static_cast<int>(count) - 1)] = kOdd[between(0, 7)];
    }
    return values;
  }

 private:
  std::mt19937 engine_;
};

void require(bool holds, const char* what, unsigned seed) {
  if (holds) return;
  std::fprintf(stderr, "fuzz: %s, seed %u\n", what, seed);
  std::exit(1);
}

// Turns random numbers into a valid parameter, so that the search itself is reached.
void make_valid(Kind kind, int parameter, int dim, Numbers& values) {
  const bool bounds = kind == Kind::box || kind == Kind::zonotope;
  const int role = parameter - static_cast<int>(kind == Kind::zonotope);
  const bool size = parameter == 0 && (kind == Kind::ellipsoid || kind >= Kind::simplex);
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (bounds ? role == 1 : size) values[i] = std::abs(values[i]);
    if (bounds && role == 0) values[i] = -std::abs(values[i]);
    if (kind == Kind::ellipsoid && parameter == 1) {
      values[i] = static_cast<double>(i % dim == dim - 1 - i / dim % dim);
    }
  }
}

// The same for the parts of an intersection, which may still be empty.
void make_valid_part(int parameter, int dim, Numbers& values) {
  for (std::size_t i = 0; i < values.size(); ++i) {
    const std::size_t row = i / dim % dim;
    const std::size_t column = i % dim;
    double& value = values[i];
    if (parameter == part::h || parameter == part::upper) value = std::abs(value);
    if (parameter == part::lower) value = -std::abs(value);
    if (parameter == part::e || parameter == part::center)
      value *= values.size() % 2 == 0 ? 0 : 0.01;
    if (parameter == part::axes) value = 0.5 + std::abs(value);
    if (parameter == part::metric) value = row == column ? dim : std::tanh(value);
    if (parameter == part::rotation) value = static_cast<double>(column == dim - 1 - row);
  }
}

Shape draw_shape(Kind kind, Dice& dice) {
  const bool counted = kind <= Kind::zonotope && kind != Kind::ellipsoid;
  Shape shape{dice.between(1, dice.between(2, 19)), counted ? dice.between(1, 40) : 0};
  if (kind < Kind::intersection) return shape;
  shape.count = dice.between(0, dice.between(0, 20));
  shape.equalities = dice.between(0, dice.between(0, shape.dim + 1));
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
  const bool given[] = {true,     true,    true,      true,    s.bounded, s.bounded,
                        s.metric, s.round, s.rotated, s.round, false};
  return given[p];
}

// Returns whether the sets were accepted.
bool fuzz_projection(unsigned seed) {
  Dice dice(seed);
  const bool hostile = dice.between(0, 2) == 0;
  const Placement placement{dice.between(1, 3)};
  ForwardJob job;
  // A third are intersections, which have the most paths.
  const int first = static_cast<int>(dice.between(0, 3) == 0 ? Kind::intersection : Kind::polytope);
  job.kind = static_cast<Kind>(dice.between(first, static_cast<int>(Kind::intersection_or_nan)));
  job.shape = draw_shape(job.kind, dice);
  const bool shares_matrices = dice.between(0, 1) == 1;
  job.points = dice.between(1, 70);
  job.distance = dice.between(0, 1) == 1;
  job.save = dice.between(0, 3) > 0;
  const Layout layout = layout_of(job.kind, job.shape);
  const Index size = job.points * job.shape.dim;
  BackwardJob back;
  Numbers parameters[kMaxParameters];
  Numbers gradients[kMaxParameters];
  for (int p = 0; p < kMaxParameters; ++p) {
    const Index width = layout.parameter[p];
    if (width == 0 || !is_given(job, p)) continue;
    const bool is_shared = shares_matrices && (p == part::G || p == part::E || p == part::metric);
    const Index rows = !is_shared && dice.between(0, 1) == 1 ? job.points : 1;
    parameters[p] = dice.numbers(rows * width, hostile);
    if (!hostile || dice.between(0, 7) > 0) {
      if (is_intersection(job.kind)) make_valid_part(p, job.shape.dim, parameters[p]);
      if (!is_intersection(job.kind)) make_valid(job.kind, p, job.shape.dim, parameters[p]);
    }
    gradients[p].resize(parameters[p].size());
    job.parameters[p] = {parameters[p].data(), rows, width};
    back.gradients[p] = {gradients[p].data(), rows, width};
  }
  Numbers x = dice.numbers(size, hostile);
  Numbers vector(size);
  Numbers squared(job.points);
  Numbers dual(job.points * layout.dual);
  std::vector<int> face(job.points * layout.face);
  job.x.data = x.data();
  job.vector.data = vector.data();
  job.squared.data = squared.data();
  job.face = face.data();
  job.dual = dual.data();
  const Outcome outcome = run_forward(job, placement).outcome;
  if (outcome.failed()) {
    require(hostile || outcome.fault == Fault::empty, "a valid set was refused", seed);
    return false;
  }
  const bool may_be_nan =
      hostile || job.kind == Kind::polyhedron_or_nan || job.kind == Kind::intersection_or_nan;
  require(may_be_nan || all_finite(vector.data(), size), "an answer is not finite", seed);
  if (!job.save) return true;
  Numbers upstream = dice.numbers(job.distance ? job.points : size, false);
  Numbers x_gradient(size);
  static_cast<Job&>(back) = job;
  back.upstream.data = upstream.data();
  back.x_gradient.data = x_gradient.data();
  run_backward(back, placement);
  require(may_be_nan || all_finite(x_gradient.data(), size), "a gradient is not finite", seed);
  for (const Numbers& gradient : gradients) {
    const bool finite = all_finite(gradient.data(), static_cast<Index>(gradient.size()));
    require(may_be_nan || finite, "a parameter's gradient is not finite", seed);
  }
  return true;
}

void fuzz_relay(unsigned seed) {
  Dice dice(seed);
  const RelayGrid grid{dice.between(1, 40), dice.between(1, 40), 0.1, 0.2, 0.01};
  const Index fields = dice.between(1, 3);
  const Index frames = dice.between(1, 4);
  const Index nodes = fields * grid.rows * grid.columns;
  const Numbers strength(fields, dice.between(0, 30));
  Numbers history = dice.numbers(nodes * frames, false);
  const RelayRun<double> run{grid,
                             fields,
                             frames,
                             dice.between(1, 9),
                             strength.data(),
                             history.data(),
                             dice.between(1, 3)};
  relay_forward(run);
  Numbers to_initial(nodes);
  Numbers to_strength(fields);
  relay_backward(run, history.data(), to_initial.data(), to_strength.data());
  require(all_finite(to_initial.data(), nodes), "the relay's gradient is not finite", seed);
}

void fuzz_activation(unsigned seed) {
  Dice dice(seed);
  const int count = dice.between(2, 12);
  const Index size = dice.between(1, 300);
  const Numbers inner = dice.numbers(count * size, false);
  Numbers outer = dice.numbers(count * size, false);
  Numbers gradient = dice.numbers(count * size, false);
  const Channels<double> channels{count, size, inner.data(), outer.data(), 2};
  tanh_forward(channels);
  tanh_backward(channels, gradient.data());
  require(all_finite(gradient.data(), count * size), "a channel is not finite", seed);
}

}  // namespace
}  // namespace drpinn

int main() {
  constexpr unsigned kRounds = 20'000;
  unsigned accepted = 0;
  for (unsigned seed = 0; seed < kRounds; ++seed) {
    accepted += static_cast<unsigned>(drpinn::fuzz_projection(seed));
    if (seed % 100 == 0) drpinn::fuzz_relay(seed);
    if (seed % 100 == 0) drpinn::fuzz_activation(seed);
  }
  drpinn::require(accepted > kRounds / 2, "too few sets were valid to test the searches", 0);
  std::printf("fuzz: %u of %u batches projected, the rest refused\n", accepted, kRounds);
}
