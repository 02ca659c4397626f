// Prepares a programme's structure, chooses its engine, and runs it.
#include <utility>

#include "conic/engine.hpp"
#include "dense/engine.hpp"

namespace drpinn::programs {
namespace {

// The variables that a box fixes for every point.
std::vector<std::uint8_t> fixed_variables(const Program& program) {
  std::vector<std::uint8_t> is_fixed(program.dim, 0);
  for (const Block& block : program.blocks) {
    if (block.matrix.form != Form::identity || block.is_soft() || !block.has_shared_limits())
      continue;
    const Numbers lower = block.lowers(0), upper = block.uppers(0);
    for (int j = 0; j < program.dim; ++j)
      is_fixed[j] |= static_cast<std::uint8_t>(lower[j] == upper[j]);
  }
  return is_fixed;
}

// All that the presolve and the engines read of a programme before they see its points.
struct Description {
  explicit Description(const Program& program) : is_fixed(fixed_variables(program)) {
    header.reserve(4 * program.blocks.size() + 8);
    spans.reserve(3 * program.blocks.size() + 5);
    occupancies.reserve(program.blocks.size() + 1);
    header.push_back(static_cast<int>(program.smoothing > 0));
    header.push_back(static_cast<int>(program.leniency() > kAcceptable));
    add(program.Q, Law::hard, program.threads);
    for (const Block& block : program.blocks) add(block.matrix, block.law, program.threads);
    spans.insert(spans.begin(), {span_of(header), span_of(is_fixed)});
  }

  void add(const Matrix& matrix, Law law, int threads) {
    const Array& values = matrix.values;
    header.insert(header.end(),
                  {static_cast<int>(matrix.form), static_cast<int>(law), matrix.height,
                   values.shared() ? 1 + static_cast<int>(values.single) : 0});
    occupancies.push_back(occupancy_of(matrix, threads));
    spans.push_back(values.shared()
                        ? Fingerprint::Span{values.data, values.width * values.item_bytes()}
                        : span_of(occupancies.back()));
    if (matrix.form != Form::sparse) return;
    for (const Index* indices : {matrix.rows, matrix.columns}) {
      spans.push_back({indices, values.width * Index{sizeof(Index)}});
    }
  }

  std::vector<std::uint8_t> is_fixed;
  std::vector<int> header;
  std::vector<Occupancy> occupancies;
  std::vector<Fingerprint::Span> spans;
};

// An engine is made when it is first needed, by whichever thread comes first.
template <class Engine>
class Lazy {
 public:
  Lazy() = default;
  Lazy(const Lazy&) = delete;
  Lazy& operator=(const Lazy&) = delete;
  ~Lazy() { delete engine_.load(); }

  template <class... Given>
  const Engine& get(const Given&... given) const {
    const Engine* found = engine_;
    if (found) return *found;
    auto made = std::make_unique<const Engine>(given...);
    return engine_.compare_exchange_strong(found, made.get()) ? *made.release() : *found;
  }

  Index bytes() const { return engine_ ? engine_.load()->bytes() : 0; }

 private:
  mutable std::atomic<const Engine*> engine_{nullptr};
};

class Prepared {
 public:
  static std::shared_ptr<const Prepared> of(const Program& program) {
    Description description(program);
    return recent().find(
        [&](const Prepared& one) { return one.fingerprint_.matches(description.spans); },
        [&] { return std::make_shared<const Prepared>(program, description); });
  }
  static Recent<Prepared>& recent() {
    static Recent<Prepared> kept;
    return kept;
  }

  Prepared(const Program& program, Description& description)
      : fingerprint_(description.spans),
        is_fixed_(description.is_fixed),
        presolve(program, std::move(description.occupancies)),
        is_sparse(choose(program)) {}

  const conic::Engine& sparse(const Program& program) const {
    return sparse_.get(program, presolve);
  }
  const dense::Engine& dense(const Program& program) const {
    return dense_.get(program, presolve, is_fixed_);
  }

  // Whether a projection is better left to the kernels, which work on the Gram matrix of shared
  // rows in about 0.03 d³ nanoseconds, if those are neither very few nor very many.
  bool declines(const Program& program) const {
    const double dim = program.dim, rows = presolve.rows();
    if (!presolve.are_rows_shared || !presolve.is_cost_shared || dim > dense::kMostVariables)
      return false;
    if (12 * rows < dim || program.rows > 4 * dim) return false;
    return !is_sparse || 6 * sparse(program).cost() > 0.03 * dim * dim * dim;
  }

  Index bytes() const {
    return fingerprint_.bytes() + presolve.bytes() + sparse_.bytes() + dense_.bytes();
  }

 private:
  // The choice of the engine. It ignores the batch's size, so that an answer that is not unique
  // does not depend on it.
  bool choose(const Program& program) const {
    if (program.smoothing > 0) return true;
    const double dense_cost = dense::Engine::cost(presolve, dense::Slots(presolve, is_fixed_));
    if (program.dim < kFewestSparse && dense_cost < 1e5) return false;
    // Rows that may or may not be tight take the sparse engine more steps.
    const double inequalities = presolve.rows() - static_cast<double>(presolve.equalities.size());
    const double steps = 1 + 0.6 * smaller(inequalities / program.dim, 1.0);
    // Only if even a factor without fill would win is it worth ordering.
    const auto entries =
        static_cast<double>(presolve.row_entries) + static_cast<double>(presolve.cost_entries) / 2;
    const double multiplications = entries * entries / (2 * presolve.nodes);
    if (steps * conic::Engine::cost(presolve.nodes, 2 * entries, multiplications) > dense_cost) {
      return false;
    }
    return steps * sparse(program).cost() < dense_cost;
  }

  static constexpr int kFewestSparse = 24;  // variables

  const Fingerprint fingerprint_;
  const std::vector<std::uint8_t> is_fixed_;

 public:
  const Presolve presolve;

 private:
  Lazy<conic::Engine> sparse_;
  Lazy<dense::Engine> dense_;

 public:
  const bool is_sparse;
};

}  // namespace

class Kept {
 public:
  std::shared_ptr<const Prepared> prepared;
  std::vector<Index> sparse_points;
  conic::Engine::KeptFactors factors;
};

namespace {

// Where a clipped mask may be why a point has failed, the failures get the costs as given.
void solve_unclipped(Program program, const Prepared& prepared, const Answers& answers, Kept& made,
                     Trouble& trouble) {
  std::vector<Index> failed;
  std::vector<double> p(program.dim);
  bool has_mask = false;
  for (Index point = 0; point < program.points; ++point) {
    if (answers.is_solved(point)) continue;
    failed.push_back(point);
    for (int j = 0; j < program.dim; ++j) p[j] = program.p.at(point)[j];
    has_mask = has_mask ||
               (all_finite(p.data(), program.dim) && mask_level(p.data(), program.dim) < kInfinity);
  }
  if (!has_mask) return;
  program.clips_masks = false;
  made.factors = nullptr;
  trouble = prepared.sparse(program).minimize(program, {}, answers, failed, nullptr);
}

}  // namespace

Trouble minimize(const Program& program, const Start& start, const Answers& answers,
                 std::shared_ptr<Kept>* kept) {
  Kept made{Prepared::of(program), {}, nullptr};
  const Prepared& prepared = *made.prepared;
  std::vector<Index>& left = made.sparse_points;
  Trouble trouble;
  const bool declines = program.is_strict && prepared.declines(program);
  if (prepared.is_sparse || declines) {
    left.resize(program.points);
    std::iota(left.begin(), left.end(), 0);
  } else {
    trouble = prepared.dense(program).minimize(program, start, answers, left);
  }
  if (declines || (program.is_strict && !prepared.is_sparse)) {
    for (const Index point : std::exchange(left, {})) {
      write_failure(program, point, Status::inaccurate, answers);
      trouble.note(point, {Status::inaccurate});
    }
  }
  if (!left.empty()) {
    const Trouble other = prepared.sparse(program).minimize(program, start, answers, left,
                                                            kept ? &made.factors : nullptr);
    trouble.note(other);
  }
  if (trouble.occurred() && !program.is_strict)
    solve_unclipped(program, prepared, answers, made, trouble);
  Prepared::recent().trim();
  if (kept) *kept = std::make_shared<Kept>(std::move(made));
  return trouble;
}

Trouble solve_faces(const Program& program, const FaceSolve& job, const Kept* kept) {
  const auto prepared = kept ? kept->prepared : Prepared::of(program);
  std::vector<std::uint8_t> is_factored(program.points, 0);
  Trouble trouble;
  if (kept && kept->factors) {
    for (const Index point : kept->sparse_points) is_factored[point] = 1;
    trouble = prepared->sparse(program).solve_faces(program, job, kept->sparse_points,
                                                    kept->factors.get());
  }
  const int width = program.dim + program.rows;
  std::vector<Index> points;
  for (Index point = 0; point < program.points; ++point) {
    if (!job.answers.is_solved(point)) fill(job.unknowns + point * width, 0.0, width);
    if (job.answers.is_solved(point) && is_factored[point] == 0) points.push_back(point);
  }
  if (!prepared->is_sparse) prepared->dense(program).solve_faces(program, job, points);
  if (!points.empty()) {
    const Trouble other = prepared->sparse(program).solve_faces(program, job, points, nullptr);
    trouble.note(other);
  }
  Prepared::recent().trim();
  return trouble;
}

}  // namespace drpinn::programs
