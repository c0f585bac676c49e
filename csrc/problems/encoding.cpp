#include "problems/encoding.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "data/file_error.h"
#include "data/limits.h"

namespace cacute::problems {
namespace {

std::vector<double> class_labels(const data::Table& table) {
  std::vector<double> labels;
  for (const auto& [label, line] : table.label_lines) {
    if (table.label_lines.size() > 2 && label != std::floor(label)) {
      throw data::FileError(table.path, line,
                            fmt::format("the label {} is not a whole number; labels must be "
                                        "classes, not regression targets",
                                        label));
    }
    labels.push_back(label);
  }
  if (labels.size() < 2) {
    throw data::FileError(table.path, table.last_line,
                          fmt::format("only one class: every label is {}", labels.at(0)));
  }
  return labels;
}

void check_index_base(const data::Table& table, std::int64_t index_base) {
  if (index_base == 1 && table.zero_index_line != 0) {
    throw data::FileError(table.path, table.zero_index_line,
                          "index 0, but the model counts features from 1; if both files count "
                          "from 0, train with --index-base 0");
  }
}

/// For each feature, a power of two near its largest value. In these units no square overflows or
/// underflows, and no digit changes.
std::vector<double> units_of(const data::SparseRows& rows, const Encoding& encoding) {
  std::vector<double> units(encoding.features, std::numeric_limits<double>::min());
  for (std::size_t entry = 0; entry < rows.indices.size(); ++entry) {
    double& largest = units[rows.indices[entry] - encoding.index_base];
    largest = std::max(largest, std::abs(rows.values[entry]));
  }
  for (double& unit : units) {
    unit = std::ldexp(1.0, std::ilogb(unit));
  }
  return units;
}

void fit_scaling(const data::SparseRows& rows, Encoding& encoding) {
  const auto count = static_cast<double>(rows.rows());
  const std::vector<double> units = units_of(rows, encoding);
  std::vector<double>& means = encoding.means;
  means.assign(encoding.features, 0);
  std::vector<double> zeros(encoding.features, count);
  for (std::size_t entry = 0; entry < rows.indices.size(); ++entry) {
    const std::int64_t feature = rows.indices[entry] - encoding.index_base;
    means[feature] += rows.values[entry] / units[feature];
    --zeros[feature];
  }
  std::vector<double> squares(encoding.features);
  for (std::size_t feature = 0; feature < means.size(); ++feature) {
    means[feature] /= count;
    squares[feature] = zeros[feature] * means[feature] * means[feature];
  }
  for (std::size_t entry = 0; entry < rows.indices.size(); ++entry) {
    const std::int64_t feature = rows.indices[entry] - encoding.index_base;
    squares[feature] += std::pow(rows.values[entry] / units[feature] - means[feature], 2);
  }
  for (std::size_t feature = 0; feature < means.size(); ++feature) {
    // A constant feature's deviation is the rounding of its mean, which must not be blown up.
    const double deviation = std::sqrt(squares[feature] / count);
    const bool is_constant = deviation <= count * 0x1p-52 * std::abs(means[feature]);
    const double scale = 1 / deviation / units[feature];
    encoding.scales.push_back(is_constant ? 0
                                          : std::min(scale, std::numeric_limits<double>::max()));
    means[feature] *= units[feature];
  }
}

}  // namespace

Encoding Encoding::fit(const data::Table& table, const EncodingRequest& request) {
  Encoding encoding;
  encoding.labels = class_labels(table);
  encoding.index_base = request.index_base.value_or(table.zero_index_line != 0 ? 0 : 1);
  check_index_base(table, encoding.index_base);
  encoding.features = std::max<std::int64_t>(table.rows.columns - encoding.index_base, 0);
  encoding.bias = request.bias;
  if (encoding.columns() == 0) {
    throw data::FileError(table.path, table.last_line, "no row has a feature");
  }
  if (encoding.columns() * encoding.outputs() > data::kMaxParameters) {
    throw data::FileError(
        table.path, table.widest_line,
        fmt::format("{} features times {} classes is past the limit of {} parameters",
                    encoding.columns(), encoding.outputs(), data::kMaxParameters));
  }
  if (request.standardize) {
    fit_scaling(table.rows, encoding);
  }
  return encoding;
}

std::shared_ptr<Design> Encoding::design(const data::Table& table,
                                         const at::TensorOptions& options) const {
  check_index_base(table, index_base);
  const data::SparseRows& given = table.rows;
  const std::int64_t entries = given.offsets.back() + (bias ? given.rows() : 0);
  if (entries > data::kMaxEntries) {
    throw data::FileError(
        table.path, table.last_line,
        fmt::format("with a bias, past the limit of {} values", data::kMaxEntries));
  }
  data::SparseRows rows;
  rows.columns = columns();
  rows.indices.reserve(entries);
  rows.values.reserve(entries);
  for (std::int64_t row = 0; row < given.rows(); ++row) {
    for (std::int32_t entry = given.offsets[row]; entry < given.offsets[row + 1]; ++entry) {
      const std::int64_t feature = given.indices[entry] - index_base;
      if (feature < features && given.values[entry] != 0) {
        rows.add(feature, given.values[entry] * (scales.empty() ? 1 : scales[feature]));
      }
    }
    if (bias) {
      rows.add(features, 1);
    }
    rows.end_row();
  }
  at::Tensor centre;
  if (!means.empty()) {
    centre = at::tensor(means, at::kDouble) * at::tensor(scales, at::kDouble);
    centre = at::constant_pad_nd(centre, {0, columns() - features}).to(options);
  }
  return sparse_design(std::move(rows), centre);
}

std::int64_t Encoding::unknown_values(const data::Table& table) const {
  return std::count_if(table.rows.indices.begin(), table.rows.indices.end(),
                       [&](std::int32_t index) { return index - index_base >= features; });
}

at::Tensor Encoding::classes(const data::Table& table) const {
  std::vector<std::int64_t> places;
  places.reserve(table.labels.size());
  for (const double label : table.labels) {
    const auto place = std::lower_bound(labels.begin(), labels.end(), label);
    places.push_back(place != labels.end() && *place == label ? place - labels.begin() : -1);
  }
  return at::tensor(places, at::kLong);
}

LinearProblem Encoding::problem(const data::Table& table, double l2,
                                const at::TensorOptions& options,
                                const std::vector<double>& class_weights) const {
  const at::Tensor places = classes(table);
  std::shared_ptr<Link> link;
  if (outputs() == 1) {
    link = logistic_link(
        (2 * places - 1).to(options),
        class_weights.empty() ? SignWeights() : SignWeights{class_weights[0], class_weights[1]});
  } else {
    link = softmax_link(
        places.to(options.device()), outputs(),
        class_weights.empty()
            ? at::Tensor()
            : at::tensor(class_weights, at::kDouble).index_select(0, places).to(options));
  }
  return {design(table, options), link, l2, at::zeros({columns() * outputs()}, options)};
}

at::Tensor Encoding::scores(const Design& design, const at::Tensor& x) const {
  if (outputs() > 1) {
    return design.scores(x.detach().view({columns(), outputs()}));
  }
  const at::Tensor log_odds = design.scores(x.detach());
  return at::stack({at::zeros_like(log_odds), log_odds}, 1);
}

}  // namespace cacute::problems
