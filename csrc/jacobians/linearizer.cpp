#include "jacobians/linearizer.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/errors.h"
#include "gradients/failures.h"
#include "jacobians/derivative_check.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// Where the matrix would take more passes than this, products are tried first.
constexpr std::int64_t kCheapPasses = 200;

/// False if autograd lacks a derivative that `work` needs.
template <typename Work>
bool can_differentiate(const Work& work) {
  try {
    work();
  } catch (const std::exception& error) {
    if (!may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
    return false;
  }
  return true;
}

/// A start of ones or zeros hides many mistakes, which the second Jacobian shows. A branch may be
/// reached only later.
bool is_due_for_check(std::int64_t count) {
  return count <= 2 || count == 16 || count % 64 == 0;
}

}  // namespace

Routes Routes::from(const std::map<std::string, double>& numbers) {
  Routes routes;
  const auto read_into = [&](const char* name, auto& field) {
    if (const auto entry = numbers.find(name); entry != numbers.end()) {
      field = static_cast<std::decay_t<decltype(field)>>(static_cast<std::int64_t>(entry->second));
    }
  };
  read_into("has_derivative", routes.has_derivative);
  read_into("has_second_derivative", routes.has_second_derivative);
  read_into("can_keep_graph", routes.can_keep_graph);
  read_into("may_have_blocks", routes.may_have_blocks);
  read_into("prefers_matrix", routes.prefers_matrix);
  read_into("grouping", routes.grouping);
  read_into("missing_columns", routes.missing);
  return routes;
}

void Routes::write_to(std::map<std::string, double>& numbers) const {
  numbers["has_derivative"] = has_derivative ? 1 : 0;
  numbers["has_second_derivative"] = has_second_derivative ? 1 : 0;
  numbers["can_keep_graph"] = can_keep_graph ? 1 : 0;
  numbers["may_have_blocks"] = may_have_blocks ? 1 : 0;
  numbers["prefers_matrix"] = prefers_matrix ? 1 : 0;
  numbers["grouping"] = static_cast<int>(grouping);
  numbers["missing_columns"] = static_cast<double>(missing);
}

bool Linearizer::needs_graph() const {
  return routes_.has_derivative && !recorder_.function().has_jacobian();
}

bool Linearizer::uses_given() const {
  return recorder_.function().has_jacobian() && !routes_.has_wrong_derivative;
}

Jacobian Linearizer::at(const at::Tensor& x, Quality quality) {
  ++recorder_.evaluations().hessian;
  Jacobian jacobian = unchecked_at(x, quality == Quality::Rough);
  const bool is_due = is_due_for_check(++routes_.jacobians) || quality == Quality::Checked;
  if (!routes_.has_checks || !is_due || !(uses_given() || routes_.has_derivative) ||
      !disagrees(jacobian) || checks_.has_been_wrong()) {
    return jacobian;
  }
  // On a kink, no derivative is right.
  const at::Tensor nearby = point_beside(recorder_, x);
  if (read(recorder_.try_at(nearby, x, needs_graph()).isfinite().any()) != 0) {
    jacobian = unchecked_at(nearby, false);
    if (disagrees(jacobian)) {
      routes_.has_wrong_derivative = true;
      routes_.has_derivative = false;
    }
  }
  return unchecked_at(x, false);
}

bool Linearizer::disagrees(const Jacobian& jacobian) {
  const at::Tensor residuals = uses_given() ? recording().residuals() : residuals_;
  return disagrees_with_function(recorder_, x_, residuals, jacobian);
}

Jacobian Linearizer::unchecked_at(const at::Tensor& x, bool may_be_rough) {
  x_ = x;
  if (uses_given()) {
    return given();
  }
  residuals_ = recording().residuals();
  if (routes_.has_derivative && recording().has_graph()) {
    if (std::optional<Jacobian> jacobian = by_autograd()) {
      return *jacobian;
    }
  }
  routes_.has_derivative = false;
  return by_differences(may_be_rough);
}

Jacobian Linearizer::given() {
  ResidualFunction& function = recorder_.function();
  const at::Tensor matrix = function.jacobian(x_);
  std::vector<std::int64_t> shape{recorder_.count(), x_.size(1)};
  if (function.is_batch()) {
    shape.insert(shape.begin(), x_.size(0));
  }
  // The residuals and x may each keep their own dimensions, but a transposed matrix is a mistake.
  std::int64_t trailing = 1;
  for (std::int64_t dim = matrix.defined() ? matrix.dim() : 0; dim > 0 && trailing < x_.size(1);) {
    trailing *= matrix.size(--dim);
  }
  if (!matrix.defined() || matrix.is_complex() || trailing != x_.size(1) ||
      matrix.numel() != x_.numel() * recorder_.count()) {
    refuse("{}: the Jacobian must be real, with a row for each residual: shape [{}], got {}",
           function.caller(), fmt::join(shape, ", "),
           matrix.defined() ? fmt::format("[{}]", fmt::join(matrix.sizes(), ", ")) : "None");
  }
  const at::Tensor rows = dense_and_real(matrix).to(x_.options());
  return Jacobian::of_matrix(
      rows.reshape({x_.size(0), -1, x_.size(1)}).transpose(1, 2),
      std::max(recorder_.epsilon(),
               epsilon(matrix.is_floating_point() ? matrix.scalar_type() : at::kDouble)));
}

std::optional<Jacobian> Linearizer::by_autograd() {
  recorder_.note_epsilon(recording().survey().epsilon);
  std::optional<Jacobian> jacobian;
  const bool is_done = can_differentiate([&] {
    if (!matrix_fits()) {
      jacobian = as_products();
      return;
    }
    PartialJacobian partial = by_rows();
    const auto missing = static_cast<std::int64_t>(partial.missing.size());
    const std::int64_t count = residuals_.size(1);
    if (missing > 0 && !routes_.obstacle) {
      routes_.obstacle.emplace();
      can_differentiate([&] { routes_.obstacle = obstacle_in(recording(), partial.missing); });
    }
    if (std::min(missing, count) > kCheapPasses && x_.size(0) == 1 && !routes_.prefers_matrix) {
      jacobian = as_products();
      return;
    }
    if (missing > 0 && (count <= missing || !fill_columns(partial))) {
      // Without Jv, a few columns are cheaper by differences than many rows are by autograd.
      if (count > std::max(kCheapPasses, 2 * x_.size(1))) {
        return;
      }
      partial.columns = by_backward_passes();
    }
    jacobian = Jacobian::of_matrix(partial.columns, recorder_.epsilon());
  });
  if (is_done && jacobian && jacobian->is_matrix()) {
    mend_columns(*jacobian);
  }
  return jacobian;
}

PartialJacobian Linearizer::by_rows(Grouping grouping) {
  PartialJacobian jacobian = empty_jacobian(x_.size(1));
  can_differentiate([&] {
    jacobian = jacobian_by_rows(recording(), recorder_.function().is_batch(), grouping,
                                std::min(x_.size(1), residuals_.size(1)), checks_);
  });
  return jacobian;
}

PartialJacobian Linearizer::by_rows() {
  const auto missing_in = [](const PartialJacobian& jacobian) {
    return static_cast<std::int64_t>(jacobian.missing.size());
  };
  if (routes_.missing >= std::min(x_.size(1), residuals_.size(1))) {
    return empty_jacobian(x_.size(1));
  }
  PartialJacobian jacobian = by_rows(routes_.grouping);
  if (missing_in(jacobian) > std::max<std::int64_t>(routes_.missing, 0) &&
      !recorder_.function().is_batch()) {
    const Grouping other =
        routes_.grouping == Grouping::ByPiece ? Grouping::ByColumn : Grouping::ByPiece;
    PartialJacobian second = by_rows(other);
    if (missing_in(second) < missing_in(jacobian)) {
      routes_.grouping = other;
      jacobian = std::move(second);
    }
  }
  routes_.missing = missing_in(jacobian);
  return jacobian;
}

bool Linearizer::fill_columns(PartialJacobian& jacobian) {
  for (const std::int64_t j : jacobian.missing) {
    const at::Tensor column = push(unit_rows(x_, j));
    if (!column.defined()) {
      return false;
    }
    if (!jacobian.columns.defined()) {
      jacobian.columns = at::empty({x_.size(0), x_.size(1), column.size(1)}, x_.options());
    }
    jacobian.columns.select(1, j).copy_(column);
  }
  return true;
}

at::Tensor Linearizer::by_backward_passes() {
  Tensors rows;
  for (std::int64_t i = 0; i < residuals_.size(1); ++i) {
    rows.push_back(pull(unit_rows(residuals_, i)));
  }
  return at::stack(rows, 2);
}

// Autograd gives zeros where the function has left it, as through `item`, and NaN where it
// multiplies zero by an infinite slope.
void Linearizer::mend_columns(Jacobian& jacobian) {
  const at::Tensor& norms = jacobian.known_norms;
  const auto is_any_abnormal = [](const PerFit& lengths) {
    return !std::all_of(lengths.begin(), lengths.end(),
                        [](double one) { return std::isnormal(one); });
  };
  if (!(norms.is_cpu() ? is_any_abnormal(to_doubles(norms))
                       : checks_.any(norms.eq(0) | ~norms.isfinite()))) {
    return;
  }
  FiniteDifferences probes = differences();
  at::Tensor is_wrong = norms.isfinite().logical_not();
  if (const at::Tensor is_zero = norms.eq(0); read(is_zero.any()) != 0) {
    is_wrong = is_wrong | (is_zero & as_column(probes.response_to(is_zero), norms).gt(0));
  }
  const std::vector<std::int64_t> entries = places_of_marks(is_wrong.any(0));
  if (entries.empty()) {
    return;
  }
  const at::Tensor index = as_index(entries, norms);
  jacobian.columns.index_copy_(
      1, index,
      at::where(is_wrong.index_select(1, index).unsqueeze(2), probes.columns(entries).columns,
                jacobian.columns.index_select(1, index)));
  jacobian = Jacobian::of_matrix(jacobian.columns, jacobian.precision);
}

Jacobian Linearizer::by_differences(bool may_be_rough) {
  if (!matrix_fits()) {
    refuse(
        "{}: {}, and a Jacobian of {} by {} from differences would pass max_memory. {}, or raise "
        "max_memory",
        recorder_.function().caller(),
        routes_.has_wrong_derivative ? "the derivative does not agree with the function"
                                     : "autograd cannot differentiate the function",
        residuals_.size(1), x_.size(1),
        recorder_.function().has_jacobian() ? "Mend the Jacobian"
                                            : "Write the function in torch alone");
  }
  FiniteDifferences probes = differences();
  const Jacobian rough = may_be_rough ? probes.rough_columns() : Jacobian();
  return rough.is_matrix() ? rough : probes.columns(all_fits(x_.size(1)));
}

Jacobian Linearizer::autograd_products() {
  return Jacobian::of_products(
      [this](const at::Tensor& v) {
        const at::Tensor product = push(v);
        return product.defined() ? product : differences().times(v);
      },
      [this](const at::Tensor& u) { return pull(u); }, recorder_.epsilon());
}

Jacobian Linearizer::as_products() {
  // A backward pass that fails shows here, while differences can still take over.
  if (recorder_.evaluations().hessian == 1) {
    pull(at::zeros_like(residuals_));
  }
  std::optional<Jacobian> sparse;
  if (routes_.may_have_blocks && routes_.can_keep_graph) {
    sparse = blocks_.at(
        recording(), [this](const at::Tensor& v) { return push(v); },
        [this](const at::Tensor& u) { return pull(u); }, room_.most_entries);
  }
  routes_.may_have_blocks = sparse.has_value();
  Jacobian jacobian = sparse ? *sparse : autograd_products();
  jacobian.transposed_times = [this, product = jacobian.transposed_times,
                               spent = std::make_shared<std::int64_t>()](const at::Tensor& u) {
    // Each goes with a product Jv.
    routes_.prefers_matrix |= 2 * ++*spent > std::min(x_.size(1), residuals_.size(1));
    return product(u);
  };
  return jacobian;
}

bool Linearizer::matrix_fits() const {
  const std::int64_t rows = residuals_.size(1) + (room_.has_row_for_each_entry ? x_.size(1) : 0);
  return x_.size(1) * rows <= room_.most_entries;
}

at::Tensor Linearizer::pull(const at::Tensor& u) {
  ++recorder_.evaluations().curvature;
  at::Tensor product;
  Recording& kept = recording();
  if (routes_.can_keep_graph && can_differentiate([&] { product = kept.pull(u, true); })) {
    return product;
  }
  routes_.can_keep_graph = false;
  recorder_.forget();
  product = recording().pull(u, /*keep_graph=*/false);
  recorder_.forget();
  return product;
}

at::Tensor Linearizer::push(const at::Tensor& v) {
  if (!routes_.has_second_derivative) {
    return {};
  }
  ++recorder_.evaluations().curvature;
  at::Tensor product;
  Recording& kept = recording();
  can_differentiate([&] {
    if (kept.can_push() || kept.record_pull()) {
      product = kept.push(v);
    }
  });
  routes_.has_second_derivative = product.defined();
  return product;
}

}  // namespace cacute::detail
