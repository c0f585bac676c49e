#include "jacobians/linearizer.h"

#include <ATen/ATen.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/errors.h"
#include "gradients/failures.h"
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

at::Tensor unit_rows(const at::Tensor& like, std::int64_t entry) {
  at::Tensor unit = at::zeros_like(like);
  unit.select(1, entry).fill_(1);
  return unit;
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

Jacobian Linearizer::at(const at::Tensor& x, LeastSizes least_sizes) {
  ++recorder_.evaluations().hessian;
  x_ = x;
  least_sizes_ = std::move(least_sizes);
  if (recorder_.function().has_jacobian()) {
    return given();
  }
  residuals_ = recording().residuals();
  if (routes_.has_derivative && recording().has_graph()) {
    if (std::optional<Jacobian> jacobian = by_autograd()) {
      return *jacobian;
    }
  }
  routes_.has_derivative = false;
  return by_differences();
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
  const FiniteDifferences probes = differences();
  at::Tensor is_wrong = norms.isfinite().logical_not();
  if (const at::Tensor is_zero = norms.eq(0); read(is_zero.any()) != 0) {
    is_wrong = is_wrong | (is_zero & as_column(probes.response_to(is_zero), norms).gt(0));
  }
  for (const std::int64_t j : places_of_marks(is_wrong.any(0))) {
    const at::Tensor column = jacobian.columns.select(1, j);
    column.copy_(at::where(is_wrong.narrow(1, j, 1), probes.column(j), column));
  }
  jacobian = Jacobian::of_matrix(jacobian.columns, jacobian.precision);
}

Jacobian Linearizer::by_differences() {
  if (!matrix_fits()) {
    refuse(
        "{}: autograd cannot differentiate the function, and a Jacobian of {} by {} from "
        "differences would pass max_memory. Write the function in torch, or raise max_memory",
        recorder_.function().caller(), residuals_.size(1), x_.size(1));
  }
  const FiniteDifferences probes = differences();
  Tensors columns;
  for (std::int64_t j = 0; j < x_.size(1); ++j) {
    columns.push_back(probes.column(j));
  }
  return Jacobian::of_matrix(at::stack(columns, 1), std::pow(recorder_.epsilon(), 2.0 / 3));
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
