#pragma once

#include <cacute/registry.h>

#include <memory>
#include <string>

#include "conversions.h"

namespace cacute {

/// The optimizer behind a Python one. Between calls it holds no parameter, since a trainer may
/// replace them all and expect the old ones to be freed.
class Core {
 public:
  /// Gives the optimizer the groups as Python has them now, for as long as it lives.
  class Lease {
   public:
    Lease(Core& core, const py::list& param_groups) : core_(core) {
      // A closure may ask for the `state_dict`, while the step that called it refers to the groups.
      if (core.leases_ == 0) {
        detail::Groups groups = to_groups(core.method_, param_groups);
        core.optimizer_->param_groups().swap(groups);
      }
      ++core.leases_;
    }
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease() {
      if (--core_.leases_ == 0) {
        core_.release_parameters();
      }
    }

   private:
    Core& core_;
  };

  Core(const std::string& name, const py::list& param_groups)
      : method_(find_method(name)),
        optimizer_(method_.make(to_groups(method_, param_groups), *method_.make_options())) {
    release_parameters();
  }

  Optimizer& optimizer() { return *optimizer_; }
  const MethodEntry& method() const { return method_; }

 private:
  void release_parameters() {
    for (torch::optim::OptimizerParamGroup& group : optimizer_->param_groups()) {
      group.params().clear();
    }
  }

  const MethodEntry& method_;
  std::unique_ptr<Optimizer> optimizer_;
  int leases_ = 0;
};

template <typename Work>
auto without_gil(const Work& work) {
  const py::gil_scoped_release unlock;
  return work();
}

}  // namespace cacute
