#pragma once

#include <map>
#include <string>
#include <vector>

namespace cacute::cli {

/// What `--class-weight` asks for.
class ClassWeights {
 public:
  ClassWeights() = default;
  /// From LABEL=W items, or `balanced` alone. Throws `UsageError`.
  explicit ClassWeights(const std::vector<std::string>& items);

  bool is_given() const { return is_balanced_ || !by_label_.empty(); }
  /// A weight for each of the ascending `labels`, or none if not given. Throws `UsageError`.
  std::vector<double> of(const std::vector<double>& labels,
                         const std::vector<double>& labels_of_rows) const;
  /// The same however the items were spelt or ordered.
  std::string text() const;

 private:
  bool is_balanced_ = false;
  std::map<double, double> by_label_;
};

}  // namespace cacute::cli
