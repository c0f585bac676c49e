#include "tensors/parameter_views.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "passes/portable.h"
#include "passes/tensor_list.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

void conform_gradient(ParameterView& view) {
  const at::ScalarType own_type = view.value.scalar_type();
  const bool is_wide =
      is_narrow(view.parameter) &&
      gradient_type_of(view.parameter, view.gradient) != view.parameter.scalar_type();
  const at::ScalarType type = is_wide ? widened(own_type) : own_type;
  view.gradient = dense_and_real(view.gradient);
  if (!fits(view.gradient, view.value, type) ||
      (suits_kernels(view.value) && !is_plain_memory(view.gradient))) {
    view.gradient = at::empty_like(view.value, type).copy_(view.gradient);
  }
}

void follow_form(ParameterView& view) {
  const at::Tensor& value = view.value;
  ParameterView::Form& form = view.form;
  // A part's picks are its wrapper's, and may be others each time.
  const bool has_picks = view.shard != nullptr && view.shard->picks.defined();
  const std::int64_t first_entry = view.shard != nullptr ? view.shard->first_entry : 0;
  if (!has_picks && form.first_entry == first_entry && view.shape() == form.whole_shape &&
      value.sizes() == form.sizes && value.strides() == form.strides &&
      value.device() == form.device && view.sparse_updates == form.sparse_updates) {
    return;
  }
  form = {at::DimVector(view.shape()),    at::DimVector(value.sizes()),
          at::DimVector(value.strides()), value.device(),
          has_picks ? -1 : first_entry,   view.sparse_updates};
  view.real_shape = form.whole_shape;
  if (view.parameter.is_complex()) {
    view.real_shape.push_back(2);
  }
  view.entries = c10::multiply_integers(view.real_shape);
  view.probed.reset();
}

void complete(ParameterView& view) {
  view.value = view.parameter.is_complex() ? at::view_as_real(view.parameter) : view.parameter;
  follow_form(view);
  view.on_host = view.value.is_cpu() && suits_kernels(view.value) && !view.named_rows.defined();
  if (view.gradient.defined() && !view.named_rows.defined()) {
    conform_gradient(view);
  }
}

at::ScalarType split_type(const TensorField& field, const at::Tensor& parameter) {
  if (field.content == Content::Codes) {
    return parameter.is_complex() ? at::kFloat : at::kBFloat16;
  }
  return widened(parameter.scalar_type());
}

at::Tensor with_real_entries(const at::Tensor& held, const TensorField& field) {
  if (field.content == Content::Codes && held.scalar_type() == at::kFloat) {
    return held.unsqueeze(-1).view(at::kBFloat16);
  }
  return held.is_complex() ? at::view_as_real(held) : held;
}

at::Tensor blank_for(const TensorField& field, const ParameterView& view) {
  return field.placement == Placement::Split
             ? at::empty_like(view.parameter, split_type(field, view.parameter))
             : at::empty(field.whole_shape_for(view.parameter, view.shape(), *view.options),
                         view.value.options().dtype(widened(view.value.scalar_type())));
}

/// Whether it has the dtype, device and layout that `blank_for` gives.
bool is_in_working_form(const at::Tensor& held, const TensorField& field,
                        const ParameterView& view) {
  return field.placement == Placement::Split
             ? fits(held, view.parameter, split_type(field, view.parameter))
             : held.scalar_type() == widened(view.value.scalar_type()) &&
                   held.device() == view.value.device() && held.is_contiguous();
}

auto pack_key(const ParameterView& view) {
  const at::Device device = view.value.device();
  return std::tuple(!view.on_host, device.type(), device.index(), view.value.scalar_type(),
                    view.group, view.weight(), view.value.is_non_overlapping_and_dense(),
                    !view.on_host && view.value.numel() == 0,
                    view.named_rows.defined() ? view.position + 1 : 0);
}

bool is_packed_before(const ParameterView& a, const ParameterView& b) {
  return pack_key(a) < pack_key(b);
}

}  // namespace

bool is_narrow(const at::Tensor& parameter) {
  return c10::elementSize(c10::toRealValueType(parameter.scalar_type())) < 4;
}

ParameterViews::ParameterViews(std::vector<ParameterView> views) : views_(std::move(views)) {
  std::for_each(views_.begin(), views_.end(), complete);
  if (!std::is_sorted(views_.begin(), views_.end(), is_packed_before)) {
    std::stable_sort(views_.begin(), views_.end(), is_packed_before);
  }
}

void ParameterViews::put_away(std::vector<ParameterView>& kept) {
  for (ParameterView& view : views_) {
    kept.resize(std::max(kept.size(), view.position + 1));
    ParameterView& place = kept[view.position];
    place.form = std::move(view.form);
    place.real_shape = std::move(view.real_shape);
    place.entries = view.entries;
    place.probed = std::move(view.probed);
  }
  views_.clear();
}

std::int64_t ParameterViews::entries() const {
  std::int64_t total = 0;
  for (const ParameterView& view : views_) {
    total += view.entries;
  }
  return total;
}

std::vector<Pack> ParameterViews::packs() const {
  std::vector<Pack> packs;
  std::int64_t packed = 0;
  for (std::size_t i = 0; i < views_.size(); ++i) {
    const std::int64_t count = views_[i].value.numel();
    if (i > 0 && !views_[i].on_host && !is_packed_before(views_[i - 1], views_[i]) &&
        packed + count <= kPackEntries) {
      ++packs.back().count;
      packed += count;
    } else {
      packs.push_back({i, 1});
      packed = count;
    }
  }
  return packs;
}

std::vector<std::size_t> ParameterViews::by_position() const {
  std::vector<std::size_t> order(views_.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](auto a, auto b) { return views_[a].position < views_[b].position; });
  return order;
}

Tensors ParameterViews::state(const TensorField& field) {
  Tensors real(views_.size());
  Tensors fresh;
  for (std::size_t i = 0; i < views_.size(); ++i) {
    ParameterView& view = views_[i];
    at::Tensor& held = view.state[field];
    if (!field.applies_to(view.parameter)) {
      held.reset();
      continue;
    }
    if (!held.defined() || !is_in_working_form(held, field, view)) {
      const at::Tensor earlier = std::exchange(held, blank_for(field, view));
      if (earlier.defined()) {
        held.copy_(earlier);
      } else {
        fresh.push_back(held);
      }
    }
    real[i] = with_real_entries(held, field);
  }
  zero_each(fresh);
  return real;
}

std::vector<Operands> ParameterViews::operands() {
  Tensors remainders = state(kRemainder);
  std::vector<Operands> all(views_.size());
  for (std::size_t i = 0; i < all.size(); ++i) {
    all[i].value = views_[i].value;
    all[i].gradient = views_[i].gradient;
    all[i].remainder = std::move(remainders[i]);
    all[i].terms = views_[i].terms;
  }
  return all;
}

Tensors ParameterViews::values(const Pack& pack) const {
  Tensors list(pack.count);
  for (std::size_t i = 0; i < pack.count; ++i) {
    list[i] = views_[pack.first + i].value;
  }
  return list;
}

Tensors ParameterViews::gradients(const Pack& pack) const {
  Tensors list(pack.count);
  for (std::size_t i = 0; i < pack.count; ++i) {
    list[i] = views_[pack.first + i].gradient;
  }
  const kernels::GradientTerms<double>& terms = views_[pack.first].terms;
  const TensorList own{terms.l2 != 0 ? widened(values(pack)) : Tensors()};
  return kernels::seen_gradient(terms, TensorList{widened(list)}, own).tensors;
}

}  // namespace cacute::detail
