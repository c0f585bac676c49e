#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>
#include <utility>
#include <vector>

namespace cacute::detail {

/// What a method has learned, by name. A step works on a copy, which is kept only if it moves.
/// Copies share their tensors, so a tensor is replaced, or written through `overwrite`.
class State {
 public:
  double number(const std::string& name, double initial) const;
  /// Undefined until it is set.
  at::Tensor tensor(const std::string& name) const;
  void set(const std::string& name, double value) { numbers[name] = value; }
  void set(const std::string& name, at::Tensor value) { tensors[name] = std::move(value); }
  /// A tensor with such a name has the accumulator type. The others follow the parameters' dtype.
  static bool is_wide(const std::string& name) { return name.rfind("wide_", 0) == 0; }

  /// Writes into a row of a tensor too large to copy each step, and remembers the old values.
  void overwrite(const at::Tensor& view, const at::Tensor& values);
  /// Takes back every `overwrite` since the last `keep`.
  void undo();
  void keep() { journal_.clear(); }

  std::map<std::string, double> numbers;
  /// Small vectors of the accumulator type. A load puts them on the host.
  std::map<std::string, at::Tensor> series;
  /// Vectors over the parameters, or stacks of them.
  std::map<std::string, at::Tensor> tensors;

 private:
  std::vector<std::pair<at::Tensor, at::Tensor>> journal_;
};

}  // namespace cacute::detail
