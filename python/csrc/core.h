#pragma once

#include <cacute/registry.h>

#include <memory>
#include <string>

#include "drivers/mini_batch_driver.h"
#include "group_options.h"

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
        core.take_groups(param_groups);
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
        reader_(method_),
        optimizer_(method_.make(to_groups(method_, param_groups), *judged_defaults())) {
    release_parameters();
  }

  Optimizer& optimizer() { return *optimizer_; }
  detail::MiniBatchDriver& mini_batch() { return detail::MiniBatchDriver::of(*optimizer_); }
  const detail::StateLayout& state_layout() {
    return detail::Driver::of(*optimizer_).state_layout();
  }
  /// The first group's.
  const OptionSet& options() const { return detail::options_of(optimizer_->param_groups()[0]); }
  const MethodEntry& method() const { return method_; }
  /// For after a load, which sets the options itself.
  void forget_groups() { reader_.forget(); }

 private:
  /// Python has looked at the rates in its constructor, and a copy must not do so again.
  std::unique_ptr<OptionSet> judged_defaults() const {
    std::unique_ptr<OptionSet> defaults = method_.make_options();
    if (defaults->has("unit_lr")) {
      defaults->set("unit_lr", 0.0);
    }
    return defaults;
  }

  void take_groups(const py::list& param_groups) {
    try {
      reader_.update(optimizer_->param_groups(), param_groups);
    } catch (...) {
      release_parameters();
      throw;
    }
  }

  void release_parameters() {
    for (torch::optim::OptimizerParamGroup& group : optimizer_->param_groups()) {
      group.params().clear();
    }
  }

  const MethodEntry& method_;
  GroupReader reader_;
  std::unique_ptr<Optimizer> optimizer_;
  int leases_ = 0;
};

}  // namespace cacute
