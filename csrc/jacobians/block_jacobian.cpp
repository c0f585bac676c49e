#include "jacobians/block_jacobian.h"

#include <algorithm>
#include <cmath>

#include "jacobians/graph_views.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// With more columns in all tables, a Jacobian takes too many products.
constexpr std::int64_t kMostTableColumns = 64;
/// A tensor with no more entries counts as one row, which every residual may depend on.
constexpr std::int64_t kSharedEntries = 8;

/// The places in x of each table, as [rows, columns] on the host. No two share an entry.
Tensors tables_of(const Recording& recording) {
  GraphViews views(recording.call());
  std::vector<const Place*> used;
  for (const GraphViews::Use& use : views.uses_in(recording.call().output)) {
    used.push_back(use.view);
  }
  std::stable_sort(used.begin(), used.end(),
                   [](const Place* a, const Place* b) { return a->count() > b->count(); });
  const at::Tensor all = at::arange(recording.x().numel(), at::kLong);
  const at::Tensor is_taken = at::zeros_like(all, at::kBool);
  Tensors tables;
  std::int64_t columns = 0;
  for (std::size_t i = 0; i < used.size() && columns <= kMostTableColumns; ++i) {
    const Place& view = *used[i];
    const at::Tensor marks = is_taken.as_strided(view.sizes, view.strides, view.offset);
    if (read(marks.any()) == 0) {
      marks.fill_(true);
      const at::Tensor places = all.as_strided(view.sizes, view.strides, view.offset).squeeze();
      tables.push_back(places.reshape({view.count() <= kSharedEntries ? 1 : places.size(0), -1}));
      columns += tables.back().size(1);
    }
  }
  return columns <= kMostTableColumns ? tables : Tensors();
}

/// A vector like x that has these values at these places.
at::Tensor tangent_at(const at::Tensor& x, const at::Tensor& places, const at::Tensor& values) {
  return at::zeros_like(x).index_copy_(1, uploaded(places.reshape({-1}), x.device()),
                                       values.expand(places.sizes()).reshape({1, -1}));
}

/// With each row of the table weighted by its number, a residual's product grows by its own row's.
at::Tensor places_in_table(const at::Tensor& table, const at::Tensor& values, const at::Tensor& x,
                           const Jacobian::Product& push) {
  const std::int64_t rows = table.size(0);
  const at::Tensor mix = probe_vector(table.size(1), 4, x);
  const at::Tensor numbers = at::arange(1, rows + 1, x.options()).unsqueeze(1);
  const at::Tensor growth = push(tangent_at(x, table, numbers * mix))[0] / values.t().mv(mix);
  const at::Tensor owners = growth.nan_to_num(1.0).round().clamp(1, rows).to(at::kLong) - 1;
  return uploaded(table, x.device()).index_select(0, owners).t();
}

/// J with the same number of entries in each row. Both tensors are [entries, m].
struct EvenRows {
  at::Tensor times(const at::Tensor& v) const {
    if (!v.is_cpu()) {
      return (values * v.take(places)).sum(0, true);
    }
    const at::Tensor packed = v.contiguous();
    at::Tensor product = at::zeros({1, values.size(1)}, values.options());
    for_each_entry(
        [in = packed.data_ptr<double>(), out = product.data_ptr<double>()](
            std::int64_t row, std::int64_t place, double value) { out[row] += value * in[place]; });
    return product;
  }

  at::Tensor transposed_times(const at::Tensor& u) const {
    at::Tensor product = at::zeros({1, parameters}, values.options());
    if (!u.is_cpu()) {
      return product.index_add_(1, places.view({-1}), (values * u).view({1, -1}));
    }
    const at::Tensor packed = u.contiguous();
    for_each_entry(
        [in = packed.data_ptr<double>(), out = product.data_ptr<double>()](
            std::int64_t row, std::int64_t place, double value) { out[place] += value * in[row]; });
    return product;
  }

  /// Row by row, since neighbouring rows tend to add to the same places, and would wait for each
  /// other.
  template <typename Visit>
  void for_each_entry(const Visit visit) const {
    const std::int64_t count = values.size(1);
    const std::int64_t end = values.numel();
    const double* value = values.data_ptr<double>();
    const std::int64_t* place = places.data_ptr<std::int64_t>();
    for (std::int64_t row = 0; row < count; ++row) {
      for (std::int64_t entry = row; entry < end; entry += count) {
        visit(row, place[entry], value[entry]);
      }
    }
  }

  at::Tensor values;
  at::Tensor places;
  std::int64_t parameters;
};

}  // namespace

std::optional<Jacobian> BlockJacobians::at(Recording& recording, const Jacobian::Product& push,
                                           const Jacobian::Product& pull,
                                           std::int64_t most_entries) {
  const at::Tensor& x = recording.x();
  const std::int64_t count = recording.residuals().size(1);
  const Tensors tables = tables_of(recording);
  Tensors blocks;
  for (const at::Tensor& table : tables) {
    most_entries -= table.size(1) * count;
    Tensors columns;
    for (const at::Tensor& places : table.unbind(1)) {
      columns.push_back(most_entries >= 0 ? push(tangent_at(x, places, at::ones({}, x.options())))
                                          : at::Tensor());
      if (!columns.back().defined()) {
        return std::nullopt;
      }
    }
    blocks.push_back(at::cat(columns));
  }
  if (blocks.empty()) {
    return std::nullopt;
  }
  const at::Tensor values = at::cat(blocks);
  const double precision = std::max(recording.survey().epsilon, epsilon(x.scalar_type()));
  const at::Tensor probe = probe_vector(count, 0, x).unsqueeze(0);
  const at::Tensor expected = pull(probe);
  const auto checked = [&]() -> std::optional<Jacobian> {
    const EvenRows matrix{values, places_, x.numel()};
    const at::Tensor norms =
        EvenRows{values.square(), places_, x.numel()}.transposed_times(at::ones_like(probe)).sqrt();
    if (read(are_wrong(matrix.transposed_times(probe), expected, norms, precision).any()) != 0) {
      return std::nullopt;
    }
    Jacobian jacobian = Jacobian::of_products(
        [matrix](const at::Tensor& v) { return matrix.times(v); },
        [matrix](const at::Tensor& u) { return matrix.transposed_times(u); }, precision);
    jacobian.known_norms = norms;
    return jacobian;
  };
  if (places_.defined() && places_.sizes() == values.sizes()) {
    if (std::optional<Jacobian> jacobian = checked()) {
      return jacobian;
    }
  }
  Tensors places;
  for (std::size_t table = 0; table < tables.size(); ++table) {
    places.push_back(places_in_table(tables[table], blocks[table], x, push));
  }
  places_ = at::cat(places).contiguous();
  return checked();
}

}  // namespace cacute::detail
