#include "lent_states.h"

#include <exception>

#include "base/errors.h"
#include "drivers/mini_batch_driver.h"
#include "optimizer/groups.h"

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

/// A dict finds such a key by its address.
py::str interned(const char* name) {
  return py::reinterpret_steal<py::str>(PyUnicode_InternFromString(name));
}

}  // namespace

LentStates::LentStates(Optimizer& optimizer, const py::list& param_groups, py::dict state)
    : optimizer_(optimizer),
      layout_(detail::Driver::of(optimizer).state_layout()),
      state_(std::move(state)) {
  for (const detail::NumberField* field : layout_.numbers) {
    number_names_.push_back(interned(field->name));
  }
  for (const detail::TensorField* field : layout_.tensors) {
    tensor_names_.push_back(interned(field->name));
  }
  for (const py::handle group : param_groups) {
    parameters_ += group["params"];
  }
  entries_.reserve(parameters_.size());
  for (const py::handle parameter : parameters_) {
    const py::handle entry = state_.empty() ? py::handle() : value_in(state_, parameter);
    entries_.push_back(
        {py::reinterpret_borrow<py::object>(entry),
         entry ? read(entry.cast<py::dict>(), entries_.size()) : detail::FieldValues(layout_)});
  }
  lent_before_ = detail::Driver::of(optimizer).lend(this);
}

LentStates::~LentStates() {
  detail::Driver::of(optimizer_).lend(lent_before_);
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
  detail::FieldValues values(layout_);
  for (std::size_t i = 0; i < number_names_.size(); ++i) {
    convert(number_names_[i], "a number", values.numbers[i], 0.0);
  }
  for (std::size_t i = 0; i < tensor_names_.size(); ++i) {
    convert(tensor_names_[i], "a tensor", values.tensors[i], at::Tensor());
  }
  return values;
}

detail::FieldValues LentStates::draft_for(const detail::ParameterView& view,
                                          const detail::StateLayout& /*layout*/) {
  return entries_.at(view.position).values;
}

void LentStates::keep(const detail::ParameterViews& views, const detail::StateLayout& /*layout*/) {
  kept_.reserve(views.size());
  for (const detail::ParameterView& view : views) {
    kept_.emplace_back(view.position, view.state.values());
  }
}

void LentStates::write_back() const {
  constexpr int kMostTries = 10;
  std::exception_ptr interrupt;
  for (const auto& [position, values] : kept_) {
    // A tensor's hash is Python code, in which the handler of a signal may raise.
    for (int tries = 1;; ++tries) {
      try {
        write(position, values);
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

void LentStates::write(std::size_t position, const detail::FieldValues& values) const {
  const py::object parameter = parameters_[position];
  const py::handle found = value_in(state_, parameter);
  if (!found && values.are_all_missing()) {
    return;
  }
  // The same dict, since users may hold it.
  const py::dict entry = found ? found.cast<py::dict>() : py::dict();
  if (!found) {
    state_[parameter] = entry;
  }
  // A closure may have put another dict in its place.
  const bool is_known = entry.is(entries_[position].dict);
  const detail::FieldValues& before = entries_[position].values;
  for (std::size_t i = 0; i < number_names_.size(); ++i) {
    if (!is_known || values.numbers[i] != before.numbers[i]) {
      entry[number_names_[i]] = values.numbers[i].value_or(0);
    }
  }
  for (std::size_t i = 0; i < tensor_names_.size(); ++i) {
    if (is_known && values.tensors[i].is_same(before.tensors[i])) {
      continue;
    }
    if (values.tensors[i].defined()) {
      entry[tensor_names_[i]] = values.tensors[i];
    } else if (entry.contains(tensor_names_[i])) {
      entry.attr("pop")(tensor_names_[i]);
    }
  }
}

}  // namespace cacute
