#include "optimizer/in_place_step.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "objectives/domain.h"
#include "tensors/named_rows.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute::detail {

void InPlaceStep::open(bool curvature_follows, Decay decay) {
  ++report_.evaluations.gradient;
  start_ = loss_.evaluate(curvature_follows);
  rates_ = rates_of(groups_);
  const std::vector<double> decays = by_group(groups_, "weight_decay");
  std::vector<bool> climbs(groups_.size());
  std::transform(groups_.begin(), groups_.end(), climbs.begin(),
                 [](const auto& group) { return is_on(options_of(group), "maximize"); });
  const Tensors gradients = parameters_.summed_for_owners(start_.gradients);
  const auto& segments = parameters_.segments();
  is_idle_ = std::none_of(segments.begin(), segments.end(), [&](const auto& segment) {
    return gradients[segment.leaf].defined() && rates_[segment.group] > 0;
  });
  std::vector<Slot> slots;
  slots.reserve(segments.size());
  for (const ParameterVector::Segment& segment : segments) {
    if (gradients[segment.leaf].defined() && (is_idle_ || rates_[segment.group] > 0)) {
      Slot& slot = slots.emplace_back();
      slot.parameter = parameters_.leaves()[segment.leaf];
      slot.position = segment.position;
      slot.shard = sharding_ != nullptr ? &sharding_->shards.at(slot.position) : nullptr;
      slot.leaf = segment.leaf;
      slot.group = segment.group;
      slot.options = &options_of(groups_[segment.group]);
      slot.decay = decay == Decay::Coupled ? decays[segment.group] : 0;
      slot.gradient = gradients[segment.leaf];
      slot.climbs = climbs[segment.group];
      if (slot.gradient.is_sparse() && is_on(*slot.options, "sparse_updates")) {
        take_named_rows(slot);
      } else if (slot.gradient.is_sparse()) {
        has_unnamed_table_ = has_unnamed_table_ || is_mostly_unnamed(slot.gradient);
      }
      slot.state = SlotState(layout_, states_.draft_for(slot, layout_),
                             {*slot.options, slot.position, slot.parameter, slot.shape()});
    }
  }
  slots_ = Slots(std::move(slots));
}

void InPlaceStep::measure(const ChunkVisitor& visit) {
  const bool has_slots = slots_.size() > 0;
  norms_ = has_slots ? norms_of(slots_, visit) : SlotNorms{host_scalar(0), {}, {}};
  if (start_.loss.defined()) {
    loss_on_device_ = moved_to(start_.loss, norms_.gradient.device());
    if (norms_.decay_loss.defined()) {
      loss_on_device_ = norms_.decay_loss + loss_on_device_;
    }
  }
}

std::vector<std::vector<double>> InPlaceStep::read_with(const Tensors& vectors) {
  Tensors all{norms_.gradient, loss_on_device_, norms_.gradient_squares,
              gap_probe_ ? gap_probe_->unread() : at::Tensor()};
  all.insert(all.end(), vectors.begin(), vectors.end());
  std::vector<std::vector<double>> lists = read_lists(all);
  figures_ = {lists[0][0], lists[1].empty() ? 0 : lists[1][0], {lists[2]}};
  if (gap_probe_) {
    own_gaps_ = gap_probe_->finish(lists[3]);
    figures_.by_slot.push_back(own_gaps_.square_gaps);
  }
  lists.erase(lists.begin(), lists.end() - static_cast<std::ptrdiff_t>(vectors.size()));
  return lists;
}

std::optional<Status> InPlaceStep::verdict(const std::vector<std::vector<double>*>& lists,
                                           std::vector<double>* rider) {
  if (sharding_ != nullptr) {
    const std::size_t own_lists = figures_.by_slot.size();
    for (const std::vector<double>* list : lists) {
      figures_.by_slot.push_back(*list);
    }
    figures_.rider = rider != nullptr ? std::move(*rider) : std::vector<double>();
    figures_ = over_all_ranks(std::move(figures_), slots_, *sharding_);
    if (rider != nullptr) {
      *rider = std::move(figures_.rider);
    }
    for (std::size_t i = 0; i < lists.size(); ++i) {
      *lists[i] = figures_.by_slot[own_lists + i];
    }
  }
  report_.gradient_norm = figures_.gradient_norm;
  report_.loss = loss_on_device_.defined() ? figures_.loss : StepReport::kUnknown;
  if (!std::isfinite(figures_.gradient_norm) || !std::isfinite(figures_.loss)) {
    return Status::NonFinite;
  }
  if (is_idle_) {
    return Status::Idle;
  }
  if (report_.gradient_norm <= std::get<double>(options_of(groups_[0]).get("tolerance_grad"))) {
    return Status::Converged;
  }
  return std::nullopt;
}

std::optional<Status> InPlaceStep::verdict_on_gradients() {
  measure();
  read_with({});
  return verdict({});
}

double InPlaceStep::largest_lr() const {
  double largest = 0;
  for (const Slot& slot : slots_) {
    largest = std::max(largest, lr(slot));
  }
  return largest;
}

DirectionalDerivatives InPlaceStep::derivatives_along(const DirectionByPack& direction,
                                                      Probing probing) {
  ++report_.evaluations.curvature;
  DirectionalDerivatives along =
      measure_derivatives(loss_, parameters_, slots_, direction, probing);
  report_.curvature_source = along.source;
  return along;
}

Move InPlaceStep::apply(const std::function<void(double)>& update, bool stay_finite,
                        const std::vector<Tensors>& written) {
  loss_.release_graph();
  if (stay_finite) {
    return apply_where_finite(update, written);
  }
  update(1);
  Move move;
  move.report.step_size = 1;
  return move;
}

Move InPlaceStep::apply_where_finite(const std::function<void(double)>& update,
                                     const std::vector<Tensors>& written) {
  constexpr int kMaxHalvings = 100;
  Tensors position = slots_.values({0, slots_.size()});
  const Tensors remainders = slots_.state(kRemainder);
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
      if (norms_.decay_loss.defined()) {
        loss += read(norms_of(slots_).decay_loss);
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

double InPlaceStep::counted_loss() {
  ++report_.evaluations.loss;
  return read(loss_.loss());
}

void InPlaceStep::complete(StepReport& report) const {
  report.loss = report_.loss;
  report.gradient_norm = report_.gradient_norm;
  report.curvature_source = report_.curvature_source;
  report.evaluations = report_.evaluations;
}

TensorEvaluation InPlaceStep::take_start() {
  loss_.release_graph();
  slots_ = Slots();
  return std::move(start_);
}

}  // namespace cacute::detail
