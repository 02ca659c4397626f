// A short, seeded fuzz of the kernels, for ASan and UBSan. Every buffer has its exact size.
#include "cpu/simd/activation.hpp"
#include "fuzz/dice.hpp"
#include "kernels/lanes.hpp"
#include "relay/relay.hpp"

namespace drpinn {
namespace {

// With no threshold, a step solves (I - dt L) v = u. Long rows take the fast transforms.
void fuzz_diffusion(unsigned seed) {
  Dice dice(seed);
  const int long_row =
      dice.between(0, 1) == 1 ? 120 * dice.between(1, 6) - 1 : dice.between(1, 700);
  const RelayGrid grid{dice.between(1, 20), long_row, 0.1, 0.2, 0.01};
  const Index nodes = grid.rows * grid.columns;
  const double strength = 0;
  Numbers history = dice.numbers(2 * nodes, false);
  relay_forward(RelayRun<double>{grid, 1, 2, 1, &strength, history.data(), dice.between(1, 3)});
  const auto v = [&](Index i, Index j) {
    const bool is_inside = i >= 0 && i < grid.rows && j >= 0 && j < grid.columns;
    return is_inside ? history[nodes + i * grid.columns + j] : 0;
  };
  for (Index node = 0; node < nodes; ++node) {
    const Index i = node / grid.columns;
    const Index j = node % grid.columns;
    const double laplacian =
        (v(i - 1, j) - 2 * v(i, j) + v(i + 1, j)) / std::pow(grid.row_spacing, 2) +
        (v(i, j - 1) - 2 * v(i, j) + v(i, j + 1)) / std::pow(grid.column_spacing, 2);
    require(std::abs(v(i, j) - grid.dt * laplacian - history[node]) < 1e-12, "diffusion is off",
            seed);
  }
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
  unsigned accepted = 0, solved = 0;
  for (unsigned seed = 0; seed < kRounds; ++seed) {
    accepted += static_cast<unsigned>(drpinn::fuzz_projection(seed));
    if (seed % 5 == 0) solved += static_cast<unsigned>(drpinn::fuzz_program(seed));
    if (seed % 100 == 0) drpinn::fuzz_relay(seed);
    if (seed % 100 == 0) drpinn::fuzz_diffusion(seed);
    if (seed % 100 == 0) drpinn::fuzz_activation(seed);
  }
  drpinn::require(accepted > kRounds / 2, "too few sets were valid to test the searches", 0);
  drpinn::require(solved > kRounds / 10, "too few programmes were solved to test the engines", 0);
  std::printf("fuzz: %u of %u batches of programmes solved\n", solved, kRounds / 5);
  std::printf("fuzz: %u of %u batches projected, the rest refused; %d lanes\n", accepted, kRounds,
              drpinn::kLanes);
}
