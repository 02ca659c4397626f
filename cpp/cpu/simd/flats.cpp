// A few independent equalities that the batch shares, and nothing else. With their orthonormal
// basis Q, the answer is x - Q (Q'x - level), and the gradient in the points is g - Q Q'g.
#include "cpu/gram/reduction.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"

namespace drpinn {
namespace {

constexpr int kMostRank = 32, kTogether = 4;

std::shared_ptr<const Reduction> flat_of(const Job& job) {
  const Shape s = job.shape;
  if (s.count > 0 || s.bounded || s.metric || s.second_equalities > 0 || s.equalities > kMostRank)
    return nullptr;
  auto reduction = Reduction::of(job);
  const bool is_plain = reduction && reduction->equalities.rank() == s.equalities &&
                        s.equalities < s.dim && !reduction->inverse.empty();
  return is_plain ? reduction : nullptr;
}

// Directions from `first` on. Past the last they repeat it, and their coordinates are not used.
struct Directions {
  const double* q[kTogether];
  DR_FN Directions(const FaceBasis<kDynamic>& basis, int first) {
    for (int k = 0; k < kTogether; ++k) q[k] = basis.q(smaller(first + k, basis.rank() - 1));
  }
};

// Writes v less its excess over `level` along the basis, or that excess itself. Returns the squares
// of the first and of the second.
template <class T>
DR_FN std::array<Register, 2> flatten(const FaceBasis<kDynamic>& basis, Group group, int dim,
                                      const LaneRows<T>& v, const Register* level, bool is_excess,
                                      const LaneRows<T>* out) {
  const int rank = basis.rank();
  Register excess[kMostRank] = {};
  Register moved{};
  for (int first = 0; first < rank; first += kTogether) {
    const Directions some(basis, first);
    const auto along = sweep<kTogether>(group, 0, dim, [&](auto at, Register* sums) DR_INLINED {
      for (int k = 0; k < kTogether; ++k) sums[k] += at(some.q[k]) * at(v);
    });
    for (int j = first; j < smaller(rank, first + kTogether); ++j) {
      excess[j] = along[j - first] - (level ? level[j] : Register{});
      moved += excess[j] * excess[j];
    }
  }
  const Directions leading(basis, 0);
  const auto [kept] = sweep<1>(group, 0, dim, [&](auto at, Register* sums) DR_INLINED {
    Register gap = at.own(excess[0]) * at(leading.q[0]);
    for (int j = 1; j < kTogether; ++j) gap += at.own(excess[j]) * at(leading.q[j]);
    for (int j = kTogether; j < rank; ++j)
      gap += at.own(excess[j]) * at(leading.q[0] + Index{j} * dim);
    const Register rest = at(v) - gap;
    sums[0] += rest * rest;
    if (out) at.put(*out, is_excess ? gap : rest);
  });
  return {kept, moved};
}

DR_FN void find_levels(const Reduction& flat, const Operand& sides, Group group, Register* level) {
  const int rank = flat.equalities.rank();
  const auto rows = group.rows(sides);
  std::fill_n(level, rank, Register{});
  for (int j = 0; j < rank; ++j) {
    const Register side = rows.column(j) * flat.normals.scale(j);
    for (int k = j; k < rank; ++k) level[k] += side * flat.inverse[Index{j} * rank + k];
  }
}

template <class T>
void project(const ForwardJob& job, const Reduction& flat, int threads, Leftovers& left) {
  constexpr double kFar = 16;  // sizes of the answer, from where it needs polishing
  // The rounding of a large coordinate may show in a row that hardly holds it.
  const double most_square = flat.are_rows_full ? 1e200 : 1e6;
  const int dim = job.shape.dim;
  const Operand& sides = job.parameters[part::e];
  const double cost = 5 + 0.1 * dim * (4 + job.shape.equalities);
  share(Chunks::of(job.points, cost, 256, group_unit(job)), threads, [&](Chunk chunk) {
    Register level[kMostRank];
    for_each_group(chunk.begin, chunk.end, [&](Group group) DR_INLINED {
      if (group.first == chunk.begin || !sides.shared()) find_levels(flat, sides, group, level);
      const auto x = group.rows<T>(job.x, dim);
      const auto out = job.vector.data ? group.rows<T>(job.vector, dim) : x;
      const auto [kept, moved] = flatten(flat.equalities.basis, group, dim, x, level, job.distance,
                                         job.vector.data ? &out : nullptr);
      if (job.distance) group.set_numbers<T>(job.squared, moved);
      const RegisterMask is_done =
          both(is_between(1e-200, kept, most_square), greater(kFar * kFar * kept, moved));
      left.add(group.first, group.count, bits_of(unless(is_done)));
    });
  });
}

template <class T>
void pull_back(const BackwardJob& job, const Reduction& flat, int threads, Leftovers& left) {
  const int dim = job.shape.dim;
  for_all_groups(
      job, 5 + 0.1 * dim * (4 + job.shape.equalities), threads, [&](Group group) DR_INLINED {
        const auto gx = group.rows<T>(job.x_gradient, dim);
        flatten(flat.equalities.basis, group, dim, group.rows<T>(job.upstream, dim), nullptr, false,
                &gx);
        const RegisterMask is_answered = is_finite(group.rows<T>(job.vector, dim).column(0));
        left.add(group.first, group.count, bits_of(unless(is_answered)));
      });
}

}  // namespace

bool project_onto_flat(const ForwardJob& job, int threads, Leftovers& left) {
  const auto flat = job.save ? nullptr : flat_of(job);
  if (!flat) return false;
  with_precision(job, [&](auto number) { project<decltype(number)>(job, *flat, threads, left); });
  return true;
}

bool pull_back_flat(const BackwardJob& job, int threads, Leftovers& left) {
  const bool suits = !job.distance && !job.wants_parameters() && job.x_gradient.data;
  const auto flat = suits ? flat_of(job) : nullptr;
  if (!flat) return false;
  with_precision(job, [&](auto number) { pull_back<decltype(number)>(job, *flat, threads, left); });
  return true;
}

}  // namespace drpinn
