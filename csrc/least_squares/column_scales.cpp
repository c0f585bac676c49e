#include "least_squares/column_scales.h"

#include <algorithm>
#include <cmath>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

constexpr const char* kHistoryName = "wide_scale_history";
/// The share of a scale, and of the sums of squares, that outlasts a step. With 1, a fit that
/// starts far out stays damped by its first Jacobian.
constexpr double kScaleMemory = 0.5;

/// One fit's part of the history. Each field is a vector over its parameters.
struct ScaleHistory {
  static constexpr std::int64_t kFields = 6;

  ScaleHistory(double* all, std::int64_t fit, std::int64_t size)
      : n(size),
        scale(all + fit * kFields * n),
        longest_norm(scale + n),
        step(scale + 2 * n),
        stale_gradient(scale + 3 * n),
        step_squares(scale + 4 * n),
        surprise_squares(scale + 5 * n) {}

  void update(const double* norms, const double* gradient) const {
    // Short steps count as much as long ones.
    double length_square = 0;
    for (std::int64_t j = 0; j < n; ++j) {
      length_square += (step[j] * scale[j]) * (step[j] * scale[j]);
    }
    const double weight = std::isnormal(length_square) ? 1 / length_square : 0;
    for (std::int64_t j = 0; j < n; ++j) {
      const double surprise = gradient[j] - stale_gradient[j];
      step_squares[j] = kScaleMemory * step_squares[j] + weight * step[j] * step[j];
      surprise_squares[j] = kScaleMemory * surprise_squares[j] + weight * surprise * surprise;
      longest_norm[j] = std::max(longest_norm[j], norms[j]);
      const double root_curvature =
          step_squares[j] > 0 ? std::sqrt(std::sqrt(surprise_squares[j] / step_squares[j])) : 0;
      scale[j] =
          std::max({norms[j], kScaleMemory * scale[j], std::min(longest_norm[j], root_curvature)});
    }
  }

  std::int64_t n;
  double* scale;
  double* longest_norm;
  /// From `note_step`.
  double* step;
  double* stale_gradient;
  /// Decaying sums of the squares of the steps, and of the gradient's changes that JᵀJ missed.
  double* step_squares;
  double* surprise_squares;
};

}  // namespace

ColumnScales ColumnScales::from(const std::map<std::string, at::Tensor>& tensors) {
  ColumnScales scales;
  const auto entry = tensors.find(kHistoryName);
  if (entry != tensors.end() && entry->second.dim() == 2 &&
      entry->second.size(0) == ScaleHistory::kFields) {
    scales.history_ = on_host(entry->second).clone().unsqueeze(0);
    scales.values_ = entry->second.narrow(0, 0, 1);
  }
  return scales;
}

void ColumnScales::write_to(std::map<std::string, at::Tensor>& tensors) const {
  ColumnScales whole = *this;
  whole.history_ = history_.clone();
  Reading reading;
  whole.read_steps(reading);
  reading.finish();
  tensors[kHistoryName] = whole.history_[0].to(values_.options());
}

void ColumnScales::keep(const Fits& fits) {
  history_ = rows_of(history_, fits);
  for (at::Tensor* rows : {&values_, &steps_, &stale_gradients_}) {
    *rows = rows_of(*rows, fits);
  }
}

void ColumnScales::add_fits(std::int64_t count) {
  for (at::Tensor* rows : {&history_, &values_, &steps_, &stale_gradients_}) {
    if (rows->defined()) {
      std::vector<std::int64_t> shape = rows->sizes().vec();
      shape[0] = count;
      *rows = at::cat({*rows, rows->new_zeros(shape)});
    }
  }
}

void ColumnScales::note_step(const Fits& fits, const at::Tensor& step,
                             const at::Tensor& stale_gradient) {
  // The rows of the other fits are never used.
  const auto with_all_rows = [&](const at::Tensor& rows) {
    return rows.size(0) == values_.size(0) ? rows : with_rows(at::zeros_like(values_), fits, rows);
  };
  steps_ = with_all_rows(step);
  stale_gradients_ = with_all_rows(stale_gradient);
}

void ColumnScales::read_steps(Reading& reading) {
  const auto read_into = [&](double* ScaleHistory::*field, const at::Tensor& rows) {
    reading.add(rows, [this, field](const at::Tensor& on_host) {
      const std::int64_t n = on_host.size(1);
      auto* all = history_.data_ptr<double>();
      const double* first = on_host.data_ptr<double>();
      for (std::int64_t fit = 0, fits = on_host.size(0); fit < fits; ++fit) {
        std::copy_n(first + fit * n, n, ScaleHistory(all, fit, n).*field);
      }
    });
  };
  if (steps_.defined()) {
    read_into(&ScaleHistory::step, steps_);
    read_into(&ScaleHistory::stale_gradient, stale_gradients_);
  }
}

void ColumnScales::update(const Fits& moved, const at::Tensor& norms, const at::Tensor& gradient,
                          const at::Tensor& floors, const at::Tensor& like) {
  const auto [fits, n] = std::pair(norms.size(0), norms.size(1));
  if (!history_.defined()) {
    history_ = at::zeros({fits, ScaleHistory::kFields, n}, at::kDouble);
  }
  auto* all = history_.data_ptr<double>();
  const double* first_norm = norms.data_ptr<double>();
  const double* first_slope = gradient.data_ptr<double>();
  for (const std::int64_t fit : moved) {
    ScaleHistory(all, fit, n).update(first_norm + fit * n, first_slope + fit * n);
  }
  const at::Tensor values = host_rows(fits, n);
  const at::Tensor inverses = host_rows(fits, n);
  auto* value = values.data_ptr<double>();
  for (std::int64_t fit = 0; fit < fits; ++fit) {
    std::copy_n(ScaleHistory(all, fit, n).scale, n, value + fit * n);
  }
  double largest = 0;
  for (const std::int64_t j : shared_) {
    largest = std::max(largest, value[j]);
  }
  for (std::int64_t i = 0; floors.defined() && i < fits * n; ++i) {
    value[i] = std::max(value[i], floors.data_ptr<double>()[i]);
  }
  for (const std::int64_t j : shared_) {
    value[j] = largest;
  }
  std::transform(value, value + fits * n, inverses.data_ptr<double>(),
                 [](double scale) { return std::isnormal(scale) ? 1 / scale : 0; });
  values_ = beside(values, like);
  inverses_ = beside(inverses, like);
  inverses_on_host_ = inverses;
}

}  // namespace cacute::detail
