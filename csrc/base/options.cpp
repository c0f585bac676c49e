#include <cacute/options.h>

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "base/bound_options.h"
#include "base/errors.h"
#include "base/option_text.h"

namespace cacute {
namespace {

using detail::refuse;

bool allows(const Range& range, double number) {
  return (range.includes_low ? number >= range.low : number > range.low) &&
         (range.includes_high ? number <= range.high : number < range.high);
}

bool allows(const Range& range, const std::string& word) {
  return word.find('|') == std::string::npos &&
         fmt::format("|{}|", range.words).find(fmt::format("|{}|", word)) != std::string::npos;
}

/// An option that is true, false or something else holds a word.
OptionValue as_word_if_listed(const OptionValue& value, const Range& range) {
  const bool* truth = std::get_if<bool>(&value);
  if (truth == nullptr || range.words == nullptr || !allows(range, std::string("true"))) {
    return value;
  }
  return std::string(*truth ? "true" : "false");
}

std::string describe(const Range& range) {
  if (range.words != nullptr) {
    return fmt::format("one of {}", range.words);
  }
  return fmt::format("in {}{}, {}{}", range.includes_low ? '[' : '(', range.low, range.high,
                     range.includes_high ? ']' : ')');
}

const char* type_in_words(const OptionValue& value) {
  if (std::holds_alternative<bool>(value)) {
    return "true or false";
  }
  if (std::holds_alternative<std::int64_t>(value)) {
    return "a whole number";
  }
  return std::holds_alternative<double>(value) ? "a number" : "a word";
}

}  // namespace

std::unique_ptr<OptionSet> OptionSet::copy() const {
  return std::unique_ptr<OptionSet>(static_cast<OptionSet*>(clone().release()));
}

std::vector<std::string> OptionSet::names() const {
  std::vector<std::string> names;
  names.reserve(declarations_.size());
  for (const Declaration& declaration : declarations_) {
    names.emplace_back(declaration.name);
  }
  return names;
}

bool OptionSet::has(std::string_view name) const {
  return std::any_of(declarations_.begin(), declarations_.end(),
                     [&](const Declaration& declaration) { return name == declaration.name; });
}

OptionValue OptionSet::get(std::string_view name) const {
  return value_of(find(name));
}

void OptionSet::set(std::string_view name, const OptionValue& value) {
  std::visit(
      [&](auto* pointer, const auto& given) {
        using Wanted = std::decay_t<decltype(*pointer)>;
        using Given = std::decay_t<decltype(given)>;
        if constexpr (std::is_same_v<Wanted, Given> ||
                      (std::is_same_v<Wanted, double> && std::is_same_v<Given, std::int64_t>)) {
          *pointer = static_cast<Wanted>(given);
        } else {
          refuse("{}: {} must be {}, got {}", method(), name, type_in_words(get(name)), given);
        }
      },
      find(name).pointer(*this), as_word_if_listed(value, find(name).range));
  mark_as_set(name);
}

void OptionSet::mark_as_set(std::string_view name) {
  declarations_[&find(name) - declarations_.data()].was_set = true;
  entry_bounds_.erase(std::string(name));
}

const std::vector<at::Tensor>& OptionSet::entry_bounds(std::string_view name) const {
  static const std::vector<at::Tensor> none;
  const auto entry = entry_bounds_.find(name);
  return entry == entry_bounds_.end() ? none : entry->second;
}

void OptionSet::set_entry_bounds(std::string_view name, std::vector<at::Tensor> bounds) {
  if (!detail::is_bound_option(name)) {
    refuse("{}: {} must be {}, got a tensor", method(), name, type_in_words(get(name)));
  }
  if (std::any_of(bounds.begin(), bounds.end(), [](const auto& one) { return !one.defined(); })) {
    refuse("{}: {} has an undefined tensor", method(), name);
  }
  set(name, name == detail::kLowerBound ? -Range::kInfinity : Range::kInfinity);
  entry_bounds_[std::string(name)] = std::move(bounds);
}

void OptionSet::check_bounds(double lower, double upper) const {
  if (lower > upper) {
    refuse("{}: lower_bound must not exceed upper_bound, got {} and {}", method(), lower, upper);
  }
}

void OptionSet::check() const {
  for (const Declaration& declaration : declarations_) {
    const OptionValue value = value_of(declaration);
    const Range& range = declaration.range;
    bool allowed = true;
    if (const auto* number = std::get_if<double>(&value)) {
      if (std::isnan(*number) && std::isnan(std::get<double>(initial()->get(declaration.name)))) {
        refuse("{}: {} is required, and must be {}", method(), declaration.name, describe(range));
      }
      allowed = allows(range, *number);
    } else if (const auto* count = std::get_if<std::int64_t>(&value)) {
      allowed = allows(range, static_cast<double>(*count));
    } else if (const auto* word = std::get_if<std::string>(&value)) {
      allowed = allows(range, *word);
    }
    if (!allowed) {
      refuse("{}: {} must be {}, got {}", method(), declaration.name, describe(range),
             detail::option_text(value));
    }
  }
}

double OptionSet::get_lr() const {
  return std::get<double>(get("lr"));
}

void OptionSet::set_lr(double lr) {
  set("lr", lr);
}

const OptionSet::Declaration& OptionSet::find(std::string_view name) const {
  for (const Declaration& declaration : declarations_) {
    if (name == declaration.name) {
      return declaration;
    }
  }
  for (const RemovedOption& removed : removed_options()) {
    if (name == removed.name) {
      refuse("{}: the option {} was removed. {}", method(), name, removed.advice);
    }
  }
  if (detail::is_bound_option(name)) {
    refuse("{}: {} is not supported; CaCuLBFGS and CaCuLM take bounds", method(), name);
  }
  refuse("{}: unknown option '{}'; its options are {}", method(), name, fmt::join(names(), ", "));
}

OptionValue OptionSet::value_of(const Declaration& declaration) const {
  // One accessor serves reading and writing; here it only reads.
  return std::visit([](const auto* pointer) { return OptionValue(*pointer); },
                    declaration.pointer(const_cast<OptionSet&>(*this)));
}

}  // namespace cacute
