#include "tensors/checked_state.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include "base/errors.h"

namespace cacute::detail {
namespace {

[[noreturn]] void refuse_field(const StateOwner& owner, const char* name,
                               const std::string& fault) {
  if (owner.is_from_checkpoint) {
    refuse("{}: the checkpoint is damaged: '{}' of parameter {} {}", owner.options.method(), name,
           owner.position, fault);
  }
  refuse(
      "{}: the state does not fit: '{}' of parameter {} {}. Correct it, or remove that parameter "
      "from the optimizer's state, so that it starts anew.",
      owner.options.method(), name, owner.position, fault);
}

double checked_number(const NumberField& field, std::optional<double> number, bool is_new,
                      const StateOwner& owner) {
  if (!number && !is_new && field.if_missing == IfMissing::Refuse) {
    refuse_field(owner, field.name, "is missing");
  }
  if (number && (!(*number >= 0) || std::isinf(*number))) {
    refuse_field(owner, field.name, fmt::format("is {}", *number));
  }
  return number.value_or(0);
}

void check_tensor(const TensorField& field, at::Tensor& tensor, bool is_new,
                  const StateOwner& owner) {
  const bool is_split = field.placement == Placement::Split;
  const TensorField::Shape replicated =
      is_split ? TensorField::Shape()
               : field.whole_shape_for(owner.part, owner.whole_shape, owner.options);
  const at::IntArrayRef shape = is_split ? owner.part.sizes() : at::IntArrayRef(replicated);
  if (!tensor.defined()) {
    // A rank that has none of the entries has nothing to lose.
    const bool has_entries = std::find(shape.begin(), shape.end(), 0) == shape.end();
    if (!is_new && has_entries && field.if_missing == IfMissing::Refuse) {
      refuse_field(owner, field.name, "is missing");
    }
  } else if (tensor.layout() != at::kStrided || tensor.sizes() != shape) {
    if (field.if_missing != IfMissing::Remake) {
      refuse_field(owner, field.name,
                   fmt::format("is not a dense tensor of shape [{}]", fmt::join(shape, ", ")));
    }
    tensor.reset();
  }
}

template <typename Field>
std::size_t place_of(const Field& field, const std::vector<const Field*>& declared) {
  const auto found = std::find(declared.begin(), declared.end(), &field);
  TORCH_INTERNAL_ASSERT(found != declared.end(), "the method does not declare ", field.name);
  return found - declared.begin();
}

}  // namespace

FieldValues::FieldValues(const StateLayout& layout, const ParameterState& named)
    : FieldValues(layout) {
  for (std::size_t i = 0; i < numbers.size(); ++i) {
    if (const auto entry = named.numbers.find(layout.numbers[i]->name);
        entry != named.numbers.end()) {
      numbers[i] = entry->second;
    }
  }
  for (std::size_t i = 0; i < tensors.size(); ++i) {
    if (const auto entry = named.tensors.find(layout.tensors[i]->name);
        entry != named.tensors.end()) {
      tensors[i] = entry->second;
    }
  }
}

void FieldValues::write_to(ParameterState& named, const StateLayout& layout) const {
  for (std::size_t i = 0; i < numbers.size(); ++i) {
    if (const std::optional<double>& number = numbers[i]) {
      named.numbers[layout.numbers[i]->name] = *number;
    } else {
      named.numbers.erase(layout.numbers[i]->name);
    }
  }
  for (std::size_t i = 0; i < tensors.size(); ++i) {
    if (tensors[i].defined()) {
      named.tensors[layout.tensors[i]->name] = tensors[i];
    } else {
      named.tensors.erase(layout.tensors[i]->name);
    }
  }
}

bool FieldValues::are_all_missing() const {
  return std::none_of(numbers.begin(), numbers.end(), [](auto one) { return one.has_value(); }) &&
         std::none_of(tensors.begin(), tensors.end(), [](auto& one) { return one.defined(); });
}

CheckedState::CheckedState(const StateLayout& layout, FieldValues values, const StateOwner& owner)
    : layout_(&layout), numbers_(layout.numbers.size()) {
  const bool is_new = values.are_all_missing();
  for (std::size_t i = 0; i < numbers_.size(); ++i) {
    numbers_[i] = checked_number(*layout.numbers[i], values.numbers[i], is_new, owner);
  }
  tensors_ = std::move(values.tensors);
  for (std::size_t i = 0; i < tensors_.size(); ++i) {
    if (layout.tensors[i]->placement != Placement::Spread &&
        layout.tensors[i]->applies_to(owner.part)) {
      check_tensor(*layout.tensors[i], tensors_[i], is_new, owner);
    }
  }
}

at::Tensor& CheckedState::operator[](const TensorField& field) {
  return tensors_[place_of(field, layout_->tensors)];
}

const at::Tensor& CheckedState::operator[](const TensorField& field) const {
  return tensors_[place_of(field, layout_->tensors)];
}

void CheckedState::clear() {
  std::fill(numbers_.begin(), numbers_.end(), 0);
  std::fill(tensors_.begin(), tensors_.end(), at::Tensor());
}

FieldValues CheckedState::values() const {
  FieldValues values(*layout_);
  std::copy(numbers_.begin(), numbers_.end(), values.numbers.begin());
  values.tensors = tensors_;
  return values;
}

std::size_t CheckedState::index_of(const NumberField& field) const {
  return place_of(field, layout_->numbers);
}

}  // namespace cacute::detail
