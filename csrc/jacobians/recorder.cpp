#include "jacobians/recorder.h"

#include "base/errors.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

Recording& Recorder::at(const at::Tensor& x, bool needs_graph) {
  if (last_ && last_->x().is_same(x) && (last_needed_graph_ || !needs_graph)) {
    return *last_;
  }
  return record(x, call(x, needs_graph), needs_graph);
}

Call Recorder::call(const at::Tensor& x, bool needs_graph) {
  forget();
  ++evaluations_.loss;
  return function_->call(x, needs_graph);
}

Recording& Recorder::record(const at::Tensor& x, Call call, bool needs_graph) {
  const std::int64_t count = call.output.numel() / x.size(0);
  if (count_ != 0 && count != count_) {
    refuse(
        "{}: the function returned {} residuals at first, and now {}; their number must not change",
        function_->caller(), count_, count);
  }
  count_ = count;
  note_epsilon(detail::epsilon(call.output.scalar_type()));
  last_needed_graph_ = needs_graph;
  return last_.emplace(x, std::move(call));
}

at::Tensor Recorder::try_at(const at::Tensor& x, const at::Tensor& origin, bool needs_graph) {
  std::optional<Call> answer;
  const std::exception_ptr error =
      domain_error_of([&] { answer = call(x, needs_graph); }, [&] { call(origin, needs_graph); });
  if (!error) {
    return record(x, std::move(*answer), needs_graph).residuals();
  }
  if (x.size(0) == 1) {
    edge_.note_error(error);
    return at::full({1, std::max<std::int64_t>(count_, 1)}, StepReport::kUnknown, x.options());
  }
  // The fits to blame are found by halving, so that they hold back no other.
  const Fits all = all_fits(x.size(0));
  const auto middle = all.begin() + x.size(0) / 2;
  Tensors halves;
  for (const Fits& half : {Fits(all.begin(), middle), Fits(middle, all.end())}) {
    halves.push_back(of(half).try_at(rows_of(x, half), rows_of(origin, half), false));
  }
  return at::cat(halves);
}

Recorder Recorder::of(const Fits& fits) const {
  Recorder part(function_->of(fits), limits_.of(fits));
  part.evaluations_ = evaluations_;
  part.epsilon_ = epsilon_;
  part.count_ = count_;
  return part;
}

void Recorder::keep(const Fits& fits) {
  Recorder part = of(fits);
  for (const auto& [place, step] : steps_) {
    const auto row = std::lower_bound(fits.begin(), fits.end(), place.first);
    if (row != fits.end() && *row == place.first) {
      part.note_step(row - fits.begin(), place.second, step);
    }
  }
  *this = std::move(part);
}

const KnownStep* Recorder::known_step(std::int64_t fit, std::int64_t entry) const {
  const auto known = steps_.find({fit, entry});
  return known != steps_.end() ? &known->second : nullptr;
}

}  // namespace cacute::detail
