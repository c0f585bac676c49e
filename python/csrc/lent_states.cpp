#include "lent_states.h"

#include <exception>

#include "base/errors.h"
#include "optimizer/groups.h"
#include "optimizer/wrapped.h"

namespace cacute {

namespace py = pybind11;

namespace {

/// Null if it is missing or None. Unlike `dict[key]`, this adds nothing to a `defaultdict`.
py::handle value_in(const py::handle& dict, const py::handle& key) {
  const py::handle value = PyDict_GetItemWithError(dict.ptr(), key.ptr());
  if (!value && PyErr_Occurred() != nullptr) {
    throw py::error_already_set();
  }
  return value.is_none() ? py::handle() : value;
}

}  // namespace

LentStates::LentStates(Optimizer& optimizer, const py::list& param_groups, py::dict state)
    : optimizer_(optimizer), state_(std::move(state)) {
  const detail::StateLayout& layout = detail::Wrapped::state_layout(optimizer);
  for (const detail::NumberField* field : layout.numbers) {
    number_names_.emplace_back(field->name);
  }
  for (const detail::TensorField* field : layout.tensors) {
    tensor_names_.emplace_back(field->name);
  }
  for (const py::handle group : param_groups) {
    parameters_ += group["params"];
  }
  drafts_.reserve(parameters_.size());
  for (const py::handle parameter : parameters_) {
    const py::handle entry = state_.empty() ? py::handle() : value_in(state_, parameter);
    drafts_.push_back(entry ? read(entry.cast<py::dict>(), drafts_.size())
                            : detail::FieldValues(layout));
  }
  lent_before_ = detail::Wrapped::lend(optimizer, this);
}

LentStates::~LentStates() {
  detail::Wrapped::lend(optimizer_, lent_before_);
}

detail::FieldValues LentStates::read(const py::handle& entry, std::size_t position) const {
  const auto convert = [&](const py::str& name, const char* kind, auto& target, auto type) {
    try {
      if (const py::handle value = value_in(entry, name)) {
        target = value.cast<decltype(type)>();
      }
    } catch (const py::cast_error&) {
      detail::refuse("{}: the state does not fit: '{}' of parameter {} is not {}",
                     detail::options_of(optimizer_.param_groups()[0]).method(),
                     name.cast<std::string>(), position, kind);
    }
  };
  detail::FieldValues values(detail::Wrapped::state_layout(optimizer_));
  for (std::size_t i = 0; i < number_names_.size(); ++i) {
    convert(number_names_[i], "a number", values.numbers[i], 0.0);
  }
  for (std::size_t i = 0; i < tensor_names_.size(); ++i) {
    convert(tensor_names_[i], "a tensor", values.tensors[i], at::Tensor());
  }
  return values;
}

detail::FieldValues LentStates::draft_for(const detail::Slot& slot,
                                          const detail::StateLayout& /*layout*/) {
  return std::move(drafts_.at(slot.position));
}

void LentStates::keep(const detail::Slots& slots, const detail::StateLayout& /*layout*/) {
  kept_.reserve(slots.size());
  for (const detail::Slot& slot : slots) {
    kept_.emplace_back(slot.position, slot.state.values());
  }
}

void LentStates::write_back() const {
  constexpr int kMostTries = 10;
  std::exception_ptr interrupt;
  for (const auto& [position, values] : kept_) {
    // A tensor's hash is Python code, in which the handler of a signal may raise.
    for (int tries = 1;; ++tries) {
      try {
        write(parameters_[position], values);
        break;
      } catch (const py::error_already_set&) {
        if (tries == kMostTries) {
          throw;
        }
        interrupt = std::current_exception();
      }
    }
  }
  if (interrupt) {
    std::rethrow_exception(interrupt);
  }
}

void LentStates::write(const py::handle& parameter, const detail::FieldValues& values) const {
  const py::handle found = value_in(state_, parameter);
  if (!found && values.are_all_missing()) {
    return;
  }
  // The same dict, since users may hold it.
  const py::dict entry = found ? found.cast<py::dict>() : py::dict();
  if (!found) {
    state_[parameter] = entry;
  }
  for (std::size_t i = 0; i < number_names_.size(); ++i) {
    entry[number_names_[i]] = values.numbers[i].value_or(0);
  }
  for (std::size_t i = 0; i < tensor_names_.size(); ++i) {
    if (values.tensors[i].defined()) {
      entry[tensor_names_[i]] = values.tensors[i];
    } else if (entry.contains(tensor_names_[i])) {
      entry.attr("pop")(tensor_names_[i]);
    }
  }
}

}  // namespace cacute
