#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "data/libsvm.h"
#include "problems/linear_problem.h"

namespace cacute::problems {

struct EncodingRequest {
  bool bias = false;
  bool standardize = false;
  /// By default 0 if the table uses index 0, and else 1.
  std::optional<std::int64_t> index_base;
};

/// How a table's rows and labels become a linear model's. A saved model keeps it, so that other
/// files are read as the training file was.
struct Encoding {
  /// Learns it from the training table. Throws `FileError` if no classifier can be trained on it.
  static Encoding fit(const data::Table& table, const EncodingRequest& request);

  /// Leaves out features past `features`, for which the model has no weight.
  std::shared_ptr<Design> design(const data::Table& table, const at::TensorOptions& options) const;
  /// How many values `design` leaves out.
  std::int64_t unknown_values(const data::Table& table) const;
  /// Each row's place in `labels`, or −1.
  at::Tensor classes(const data::Table& table) const;
  /// Logistic regression for two labels, and softmax for more. A row's loss is multiplied by its
  /// label's entry in `class_weights`, unless that is empty.
  LinearProblem problem(const data::Table& table, double l2, const at::TensorOptions& options,
                        const std::vector<double>& class_weights = {}) const;
  /// For each row and label, the logarithm of its probability, up to a constant of the row.
  at::Tensor scores(const Design& design, const at::Tensor& x) const;

  std::int64_t columns() const { return features + (bias ? 1 : 0); }
  std::int64_t outputs() const {
    return labels.size() == 2 ? 1 : static_cast<std::int64_t>(labels.size());
  }

  /// Ascending.
  std::vector<double> labels;
  std::int64_t index_base = 1;
  std::int64_t features = 0;
  /// A last feature that is always 1.
  bool bias = false;
  /// A feature becomes (value − mean)·scale. Both are empty without standardising.
  std::vector<double> means;
  std::vector<double> scales;
};

}  // namespace cacute::problems
