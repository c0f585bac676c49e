#include "fitting/fit_problems.h"

#include <ATen/ATen.h>
#include <ATen/ExpandUtils.h>
#include <ATen/Parallel.h>
#include <fmt/ranges.h>

#include "base/errors.h"
#include "vectors/algebra.h"

namespace cacute::detail {

FitProblems::FitProblems(const StartForm& form, const BatchFunction& residuals,
                         const BatchFunction& jacobian, const Tensors& args,
                         const LeastSquaresOptions& options)
    : form_(form),
      args_(args),
      options_(options),
      loss_(options.loss, options.loss_scale),
      function_(form, checked(residuals), jacobian),
      limits_(form.limits(options)),
      starts_(limits_.project(form.rows()).clone()) {
  routes_.has_checks = true;
}

BatchFunction FitProblems::checked(const BatchFunction& residuals) {
  if (!residuals) {
    refuse("{}: there is no function", form_.caller());
  }
  return [this, residuals](const at::Tensor& x, const Tensors& args) {
    const at::Tensor output = residuals(x, args);
    at::Tensor real = joined_residuals({output}, form_.is_batch() ? x.size(0) : 0, form_.caller());
    count_ = real.numel() / (form_.is_batch() ? x.size(0) : 1);
    if (options_.weights.defined() && !root_weights_.defined()) {
      spread_weights(output);
    }
    return real;
  };
}

// A view, so that weights which all fits share take no memory.
void FitProblems::spread_weights(const at::Tensor& output) {
  const at::Tensor weights = options_.weights.detach();
  std::vector<std::int64_t> shape = output.sizes().vec();
  if (form_.is_batch()) {
    shape[0] = form_.fits();
  }
  if (!at::is_expandable_to(weights.sizes(), shape)) {
    refuse("{}: weights has shape [{}], which does not fit the residuals' [{}]", form_.caller(),
           fmt::join(weights.sizes(), ", "), fmt::join(shape, ", "));
  }
  // In a batch, a NaN is its own fit's failure.
  if (weights.is_complex() ||
      read((form_.is_batch() ? weights.lt(0) : ~weights.isfinite() | weights.lt(0)).any()) != 0) {
    refuse("{}: weights must be real, finite and not negative", form_.caller());
  }
  root_weights_ = weights.to(starts_.options()).sqrt().expand(shape);
  if (output.is_complex()) {
    shape.push_back(2);
    root_weights_ = root_weights_.unsqueeze(-1).expand(shape);
  }
  root_weights_ = form_.is_batch() ? root_weights_ : root_weights_.unsqueeze(0);
}

Recorder FitProblems::recorder_for(const Fits& places) const {
  Tensors args;
  for (const at::Tensor& arg : args_) {
    args.push_back(rows_of(arg, places));
  }
  return {function_.with(std::move(args)), limits_.of(places)};
}

at::Tensor FitProblems::root_weights_of(const Fits& places) const {
  const at::Tensor rows = rows_of(root_weights_, places);
  return rows.defined() ? rows.reshape({rows.size(0), -1}) : rows;
}

SumOfSquares FitProblems::at(const at::Tensor& x, const Fits& places) {
  Recorder recorder = recorder_for(places);
  // The weights take their shape from the first call, which the recorder keeps.
  recorder.at(x, routes_.has_derivative && !function_.has_jacobian());
  return {std::move(recorder), routes_, options_.max_memory, {root_weights_of(places), loss_, {}}};
}

PerFit FitProblems::counts_of(const Fits& places) const {
  return root_weights_.defined() ? to_doubles(root_weights_of(places).ne(0).sum(1))
                                 : PerFit(places.size(), static_cast<double>(count_));
}

std::int64_t FitProblems::fits_in_chunk() {
  // On the host, a chunk has about so many residuals for each thread. With fewer the calls of the
  // function cost most, and with more its temporaries leave the cache.
  constexpr std::int64_t kResidualsInChunk = std::int64_t{1} << 16;
  if (chunk_ == 0 && form_.is_batch() && form_.fits() > 0) {
    recorder_for({0}).at(rows_of(starts_, {0}), !function_.has_jacobian());
    const std::int64_t entries = std::max(count_, form_.size()) * form_.size();
    const std::int64_t by_memory = SumOfSquares::most_entries(options_.max_memory) / entries;
    const std::int64_t by_cache = kResidualsInChunk * at::get_num_threads() / count_;
    chunk_ = starts_.is_cpu() ? std::min(by_memory, by_cache) : by_memory;
  }
  return chunk_ = std::max<std::int64_t>(chunk_, 1);
}

}  // namespace cacute::detail
