#include "program/settings/class_weights.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>

#include "program/settings/number_text.h"
#include "program/settings/usage_error.h"

namespace cacute::cli {

ClassWeights::ClassWeights(const std::vector<std::string>& items)
    : is_balanced_(items.size() == 1 && items[0] == "balanced") {
  if (is_balanced_) {
    return;
  }
  for (const std::string& item : items) {
    const std::size_t equals = item.find('=');
    double label = 0;
    double weight = 0;
    if (equals == std::string::npos || !parse_whole_text(item.substr(0, equals), label) ||
        !std::isfinite(label) || !parse_whole_text(item.substr(equals + 1), weight)) {
      throw UsageError(fmt::format(
          "--class-weight takes LABEL=W, once for each label, or balanced alone; got '{}'", item));
    }
    if (!(weight >= 0 && weight < 1e12)) {
      throw UsageError(
          fmt::format("--class-weight {}: the weight must be at least 0 and below 1e12", item));
    }
    if (!by_label_.emplace(label, weight).second) {
      throw UsageError(fmt::format("--class-weight names the label {} twice", label));
    }
  }
}

std::vector<double> ClassWeights::of(const std::vector<double>& labels,
                                     const std::vector<double>& labels_of_rows) const {
  if (!is_given()) {
    return {};
  }
  std::map<double, double> counts;
  for (const double label : labels_of_rows) {
    ++counts[label];
  }
  for (const auto& [label, weight] : by_label_) {
    if (counts.count(label) == 0) {
      throw UsageError(fmt::format("--class-weight: no row has the label {}; the labels are {}",
                                   label, fmt::join(labels, ", ")));
    }
  }
  const double even_count =
      static_cast<double>(labels_of_rows.size()) / static_cast<double>(counts.size());
  std::vector<double> weights;
  for (const double label : labels) {
    if (counts.count(label) == 0) {
      weights.push_back(0);
    } else if (is_balanced_) {
      weights.push_back(even_count / counts.at(label));
    } else {
      weights.push_back(by_label_.count(label) > 0 ? by_label_.at(label) : 1);
    }
  }
  if (*std::max_element(weights.begin(), weights.end()) == 0) {
    throw UsageError("--class-weight gives every row the weight 0");
  }
  return weights;
}

std::string ClassWeights::text() const {
  if (by_label_.empty()) {
    return is_balanced_ ? "balanced" : "none";
  }
  std::vector<std::string> items;
  items.reserve(by_label_.size());
  for (const auto& [label, weight] : by_label_) {
    items.push_back(fmt::format("{}={}", label, weight));
  }
  return fmt::format("{}", fmt::join(items, " "));
}

}  // namespace cacute::cli
