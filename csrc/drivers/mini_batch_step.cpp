#include "drivers/mini_batch_step.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "base/errors.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "objectives/domain.h"
#include "tensors/named_rows.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute::detail {

namespace {

std::vector<Operands> operands_of_squares(const ParameterViews& views) {
  std::vector<Operands> all(views.size());
  for (std::size_t i = 0; i < all.size(); ++i) {
    const ParameterView& view = views[i];
    all[i].value = view.named_rows.defined() ? view.gradient : view.value;
    all[i].gradient = view.gradient;
    all[i].gradient_scale = view.gradient_scale;
    all[i].terms = view.terms;
  }
  return all;
}

}  // namespace

void MiniBatchStep::open(bool curvature_follows, std::vector<GroupSettings> settings) {
  settings_ = std::move(settings);
  ++report_.evaluations.gradient;
  start_ = context_.loss.evaluate(curvature_follows);
  const Tensors scales = unscale_or_leave_to_kernels();
  const Tensors gradients = context_.parameters.summed_for_owners(start_.gradients);
  const auto& segments = context_.parameters.segments();
  is_idle_ = std::none_of(segments.begin(), segments.end(), [&](const auto& segment) {
    return gradients[segment.leaf].defined() && settings_[segment.group].rate > 0;
  });
  std::vector<ParameterView> views;
  views.reserve(segments.size());
  for (const ParameterVector::Segment& segment : segments) {
    if (gradients[segment.leaf].defined() && (is_idle_ || settings_[segment.group].rate > 0)) {
      views.push_back(view_of(segment, gradients[segment.leaf]));
      views.back().gradient_scale = scales[segment.leaf];
    }
  }
  views_ = ParameterViews(std::move(views));
}

// As in `torch.optim`, the step leaves every gradient unscaled. A kernel does that for no more than
// a write, if it reads the very tensor in `.grad()`.
Tensors MiniBatchStep::unscale_or_leave_to_kernels() {
  const ParameterVector& parameters = context_.parameters;
  const at::Tensor& scale = context_.loss_scale.scale;
  Tensors left(start_.gradients.size());
  if (!scale.defined()) {
    return left;
  }
  for (const at::Tensor& gradient : start_.gradients) {
    if (gradient.defined() && gradient.scalar_type() == at::kHalf) {
      refuse(
          "{}: a GradScaler cannot unscale float16 gradients, which would underflow. Keep the "
          "parameters in float32, and use autocast.",
          options_of(groups()[0]).method());
    }
  }
  const bool has_shared_memory = parameters.leaves().size() > parameters.segments().size();
  at::Tensor inverse;
  for (std::size_t leaf = 0; leaf < left.size(); ++leaf) {
    const at::Tensor& gradient = start_.gradients[leaf];
    const at::Tensor& parameter = parameters.leaves()[leaf];
    if (!gradient.defined()) {
      continue;
    }
    if (!has_shared_memory && settings_[parameters.segment_of(leaf).group].rate > 0 &&
        suits_kernels(parameter) && fits(gradient, parameter, parameter.scalar_type()) &&
        is_plain_memory(gradient)) {
      left[leaf] = scale.to(gradient.device());
    } else {
      inverse = inverse.defined() ? inverse : inverse_of_scale(scale);
      (gradient.is_sparse() ? stored_values(gradient) : gradient)
          .mul_(inverse.to(gradient.device()));
    }
  }
  return left;
}

ParameterView MiniBatchStep::view_of(const ParameterVector::Segment& segment,
                                     const at::Tensor& gradient) {
  const auto position = static_cast<std::size_t>(segment.position);
  std::vector<ParameterView>& kept = context_.kept_views;
  ParameterView view = position < kept.size() ? std::exchange(kept[position], {}) : ParameterView();
  const GroupSettings& group = settings_[segment.group];
  view.parameter = context_.parameters.leaves()[segment.leaf];
  view.position = position;
  view.shard = sharding() != nullptr ? &sharding()->shards.at(position) : nullptr;
  view.leaf = segment.leaf;
  view.group = segment.group;
  view.options = &static_cast<const OptionSet&>(groups()[segment.group].options());
  view.sparse_updates = group.sparse_updates;
  view.terms = {group.maximize ? -1.0 : 1.0, group.l2};
  view.gradient = gradient;
  if (gradient.is_sparse() && group.sparse_updates) {
    take_named_rows(view);
  } else if (gradient.is_sparse()) {
    has_unnamed_table_ = has_unnamed_table_ || is_mostly_unnamed(gradient);
  }
  view.state = CheckedState(context_.layout, context_.states.draft_for(view, context_.layout),
                            {*view.options, position, view.parameter, view.shape()});
  return view;
}

void MiniBatchStep::measure_gradients() {
  squares_ = run(Pass::SumSquares, operands_of_squares(views_));
  for (std::size_t i = 0; i < views_.size(); ++i) {
    views_[i].gradient_scale.reset();
  }
}

at::Tensor MiniBatchStep::loss_on_device() const {
  if (!start_.loss.defined()) {
    return {};
  }
  return squares_.total(kernels::kL2Loss, views_.home()) + moved_to(start_.loss, views_.home());
}

at::Tensor MiniBatchStep::gradient_norm_on_device() const {
  return squares_.total(kernels::kGradientSquare, views_.home()).sqrt();
}

std::vector<std::vector<double>> MiniBatchStep::read_with(const Tensors& vectors) {
  Tensors all = vectors;
  all.insert(all.begin(),
             {squares_.unread(views_.home()), start_.loss, context_.loss_scale.overflows});
  std::vector<std::vector<double>> lists = read_lists(all);
  has_overflowed_ = !lists[2].empty() && lists[2][0] != 0;

  figures_ = {0, lists[1].empty() ? 0 : lists[1][0], {std::vector<double>(views_.size())}};
  const std::vector<Sums::Row> rows = squares_.by_operands(lists[0]);
  double square = 0;
  for (std::size_t i = 0; i < rows.size(); ++i) {
    square += figures_.by_view[0][i] = views_[i].weight() * rows[i][kernels::kGradientSquare];
    figures_.loss += start_.loss.defined() ? views_[i].weight() * rows[i][kernels::kL2Loss] : 0;
  }
  // Clipping may have hidden the overflow.
  figures_.gradient_norm = has_overflowed_ ? Range::kInfinity : std::sqrt(square);
  lists.erase(lists.begin(), lists.end() - static_cast<std::ptrdiff_t>(vectors.size()));
  return lists;
}

void MiniBatchStep::add_up_ranks(std::vector<std::vector<double>>& lists,
                                 std::vector<double>& rider) {
  if (sharding() == nullptr) {
    return;
  }
  figures_.by_view.insert(figures_.by_view.end(), lists.begin(), lists.end());
  figures_.rider = std::move(rider);
  figures_ = over_all_ranks(std::move(figures_), views_, *sharding());
  rider = std::move(figures_.rider);
  lists.assign(figures_.by_view.begin() + 1, figures_.by_view.end());
}

std::optional<Status> MiniBatchStep::check_start() {
  report_.gradient_norm = figures_.gradient_norm;
  report_.loss = start_.loss.defined() ? figures_.loss : StepReport::kUnknown;
  if (!std::isfinite(figures_.gradient_norm) || !std::isfinite(figures_.loss)) {
    return Status::NonFinite;
  }
  if (is_idle_) {
    return Status::Idle;
  }
  if (report_.gradient_norm <= settings_[0].tolerance_grad) {
    return Status::Converged;
  }
  return std::nullopt;
}

DirectionalDerivatives MiniBatchStep::derivatives_along(const DirectionByPack& direction,
                                                        Probing probing) {
  ++report_.evaluations.curvature;
  DirectionalDerivatives along =
      measure_derivatives(context_.loss, context_.parameters, views_, direction, probing);
  report_.curvature_source = along.source;
  return along;
}

Move MiniBatchStep::apply(const std::function<void(double)>& update,
                          const std::vector<Tensors>& written) {
  context_.loss.release_graph();
  if (settings_[0].stay_finite) {
    return apply_where_finite(update, written);
  }
  update(1);
  Move move;
  move.report.step_size = 1;
  return move;
}

Move MiniBatchStep::apply_where_finite(const std::function<void(double)>& update,
                                       const std::vector<Tensors>& written) {
  constexpr int kMaxHalvings = 100;
  Tensors position = views_.values({0, views_.size()});
  const Tensors remainders = views_.state(kRemainder);
  position.insert(position.end(), remainders.begin(), remainders.end());
  const Backup start(position);
  const std::vector<Backup> states(written.begin(), written.end());
  const auto undo = [&] {
    start.restore();
    std::for_each(states.begin(), states.end(), std::mem_fn(&Backup::restore));
  };
  DomainEdge edge;
  try {
    for (int halvings = 0; halvings < kMaxHalvings; ++halvings) {
      const double fraction = std::ldexp(1.0, -halvings);
      update(fraction);
      if (start.is_unchanged()) {
        break;
      }
      double loss = StepReport::kUnknown;
      edge.note_error(domain_error_of([&] { loss = counted_loss(); },
                                      [&] {
                                        undo();
                                        counted_loss();
                                      }));
      if (std::any_of(views_.begin(), views_.end(),
                      [](auto& view) { return view.terms.l2 != 0; })) {
        const Sums squares = run(Pass::SumSquares, operands_of_squares(views_));
        loss += read(squares.total(kernels::kL2Loss, views_.home()));
      }
      if (std::isfinite(loss)) {
        Move move;
        move.report.step_size = fraction;
        move.report.next_loss = loss;
        return move;
      }
      undo();
    }
  } catch (...) {
    undo();
    throw;
  }
  undo();
  edge.throw_if_blocking();
  return Move::stop(Status::Stalled);
}

double MiniBatchStep::counted_loss() {
  ++report_.evaluations.loss;
  return read(context_.loss.loss());
}

void MiniBatchStep::complete(StepReport& report) const {
  report.loss = report_.loss;
  report.gradient_norm = report_.gradient_norm;
  report.curvature_source = report_.curvature_source;
  report.evaluations = report_.evaluations;
}

TensorEvaluation MiniBatchStep::take_start() {
  context_.loss.release_graph();
  views_.put_away(context_.kept_views);
  return std::move(start_);
}

}  // namespace cacute::detail
