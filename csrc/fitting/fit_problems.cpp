#include "fitting/fit_problems.h"

#include <ATen/ExpandUtils.h>
#include <ATen/Parallel.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "base/errors.h"
#include "gradients/gradient_graph.h"
#include "libtorch/operators.h"
#include "losses/poisson_loss.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

RobustLoss robust_loss_of(const LeastSquaresOptions& options) {
  const bool is_poisson = options.loss == "poisson";
  if (is_poisson != options.counts.defined()) {
    refuse(
        "least_squares: the loss 'poisson' and counts go together, and the function then returns "
        "the counts' means. Got the loss '{}' {} counts",
        options.loss, is_poisson ? "without" : "with");
  }
  if (is_poisson && options.loss_scale != 1) {
    refuse("least_squares: loss_scale has no meaning under the loss 'poisson'");
  }
  return is_poisson ? RobustLoss() : RobustLoss(options.loss, options.loss_scale);
}

/// These fits' part of a spread tensor, as [fits, m].
at::Tensor flat_rows_of(const at::Tensor& spread, const Fits& places) {
  const at::Tensor rows = rows_of(spread, places);
  return rows.defined() ? rows.reshape({rows.size(0), -1}) : rows;
}

}  // namespace

FitProblems::FitProblems(const StartForm& form, const BatchFunction& residuals,
                         const BatchFunction& jacobian, const Tensors& args,
                         const LeastSquaresOptions& options, Starts starts)
    : form_(form),
      args_(args),
      options_(options),
      loss_(robust_loss_of(options)),
      function_(form, checked(residuals), jacobian),
      limits_(std::move(starts.limits)),
      starts_(std::move(starts.rows)) {
  for (const at::Tensor& arg : args) {
    if (!arg.defined() || arg.dim() == 0 || arg.size(0) != form.fits()) {
      refuse(
          "{}: each tensor in args must have a row for each of the {} fits, got shape [{}]. "
          "Let the function capture what all fits share",
          form.caller(), form.fits(), fmt::join(arg.sizes(), ", "));
    }
  }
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
    if (!type_) {
      note_first_output(output);
    }
    return real;
  };
}

void FitProblems::note_first_output(const at::Tensor& output) {
  shape_ = output.sizes().vec();
  if (form_.is_batch()) {
    shape_[0] = form_.fits();
  }
  type_ = output.scalar_type();
  // So that an error below is raised again at the next call.
  auto forget_output = c10::make_scope_exit([this] { type_.reset(); });
  if (options_.weights.defined()) {
    const at::Tensor weights = options_.weights.detach();
    // In a batch, a NaN is its own fit's failure.
    if (weights.is_complex() ||
        read((form_.is_batch() ? weights.lt(0) : ~weights.isfinite() | weights.lt(0)).any()) != 0) {
      refuse("{}: weights must be real, finite and not negative", form_.caller());
    }
    root_weights_ = spread(weights.to(starts_.options()).sqrt(), "weights");
  }
  if (options_.counts.defined()) {
    if (output.is_complex() || options_.counts.is_complex()) {
      refuse("{}: counts and their means must be real", form_.caller());
    }
    counts_ = spread(options_.counts.detach().to(starts_.options()), "counts");
    counts_ = root_weights_.defined() ? counts_.masked_fill(root_weights_.eq(0), 0) : counts_;
    if (read(counts_.lt(0).any()) != 0) {
      refuse(
          "{}: counts must not be negative, got {}. Fit the raw counts, with any background in the "
          "model",
          form_.caller(), read(counts_.nan_to_num().min()));
    }
  }
  forget_output.release();
}

at::Tensor FitProblems::spread(const at::Tensor& given, const char* name) const {
  if (!at::is_expandable_to(given.sizes(), shape_)) {
    refuse("{}: {} has shape [{}], which does not fit the residuals' [{}]", form_.caller(), name,
           fmt::join(given.sizes(), ", "), fmt::join(shape_, ", "));
  }
  at::Tensor view = given.expand(shape_);
  if (at::isComplexType(type_.value_or(at::kDouble))) {
    std::vector<std::int64_t> pairs = shape_;
    pairs.push_back(2);
    view = view.unsqueeze(-1).expand(pairs);
  }
  return form_.is_batch() ? view : view.unsqueeze(0);
}

double FitProblems::epsilon() const {
  return std::max(function_.epsilon(), detail::epsilon(type_.value_or(at::kDouble)));
}

std::shared_ptr<UserFunction> FitProblems::function_for(const Fits& places) const {
  Tensors args;
  for (const at::Tensor& arg : args_) {
    args.push_back(rows_of(arg, places));
  }
  return function_.with(std::move(args));
}

Recorder FitProblems::recorder_for(const Fits& places) const {
  return {function_for(places), limits_.of(places)};
}

SumOfSquares FitProblems::at(const at::Tensor& x, const Fits& places) {
  Recorder recorder = recorder_for(places);
  // The weights take their shape from the first call, which the recorder keeps.
  recorder.at(x, routes_.has_derivative && !function_.has_jacobian());
  return {std::move(recorder),
          routes_,
          options_.max_memory,
          {flat_rows_of(root_weights_, places), loss_, {}, flat_rows_of(counts_, places)}};
}

PerFit FitProblems::points_of(const Fits& places) const {
  return root_weights_.defined() && !places.empty()
             ? to_doubles(flat_rows_of(root_weights_, places).ne(0).sum(1))
             : PerFit(places.size(), static_cast<double>(count_));
}

at::Tensor FitProblems::as_returned(const at::Tensor& rows) const {
  const at::ScalarType type = type_.value_or(rows.scalar_type());
  const at::Tensor real = rows.to(c10::toRealValueType(type));
  return (at::isComplexType(type) ? at::view_as_complex(real.view({-1, 2})) : real).view(shape_);
}

at::Tensor FitProblems::residuals_at(const at::Tensor& x) {
  Tensors chunks;
  in_chunks(all_fits(form_.fits()), [&](const Fits& places) {
    const at::Tensor output =
        recorder_for(places).at(rows_of(x, places), /*needs_graph=*/false).residuals();
    chunks.push_back(weighted(
        counts_.defined() ? deviance_residuals(output, flat_rows_of(counts_, places)) : output,
        flat_rows_of(root_weights_, places)));
  });
  if (chunks.empty()) {
    return x.new_empty({0, 0});
  }
  return as_returned(chunks.size() == 1 ? chunks[0] : at::cat(chunks));
}

bool FitProblems::needs_gradient() const {
  return function_.reads_graph() || has_graph(options_.weights) || has_graph(options_.counts) ||
         std::any_of(args_.begin(), args_.end(), std::mem_fn(&at::Tensor::requires_grad));
}

Dependence FitProblems::dependence_at(const at::Tensor& x, const Fits& places) const {
  const at::Tensor output =
      function_for(places)->output_at(x).to(x.options()).reshape({x.size(0), -1});
  const auto with_graph = [&](const at::Tensor& given) {
    return given.defined() ? flat_rows_of(spread(given.to(x.options()), ""), places)
                           : x.new_ones({});
  };
  const at::Tensor weights = with_graph(options_.weights);
  const auto kept = [&](const at::Tensor& values) {
    return values.masked_fill(weights.eq(0) & ~values.isfinite(), 0);
  };
  if (counts_.defined()) {
    return {output, weights * poisson_slopes(kept(output), kept(with_graph(options_.counts)))};
  }
  const at::Tensor residuals = kept(output);
  return {output, weights * residuals * loss_.share_of_pull(weights * residuals.square())};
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
