#pragma once

// What CaCuSOAP, CaCuAdamW and CaCuAdam share.

#include <cacute/drivers.h>

#include <array>
#include <optional>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

namespace cacute {

namespace detail {

inline constexpr std::array<RemovedOption, 3> kRemovedAdamOptions{{
    {"cubic_coefficient",
     "Leave it out, and each tensor finds its own step size. For steps as long as before, "
     "set scale to 20 / sqrt(cubic_coefficient)."},
    {"overshoot", "Leave it out, since the step size no longer follows the curvature."},
    {"curvature_interval", "Leave it out, since the curvature is no longer measured."},
}};

/// No rate for AdamW is so large, and hardly one is over a tenth of this.
inline constexpr double kLeastMultiplier = 0.1;
inline constexpr double kLargestRateOfAdamW = 0.01;

}  // namespace detail

/// The options of CaCuAdam and CaCuAdamW, which CaCuSOAP has too.
template <typename Derived>
class AdamOptions : public Options<Derived> {
 public:
  using Self = Derived;

  /// Per group. Under `averaging`, which acts as a momentum too, the default is 0.5.
  CACUTE_OPTION(double, beta1, 0.9, Range::half_open(0, 1));
  /// Per group. The decay of Adam's second moment.
  CACUTE_OPTION(double, beta2, 0.98, Range::half_open(0, 1));
  /// Per group. Adam's ε, relative to the root mean square of the tensor's gradient, so that the
  /// loss's scale is immaterial.
  CACUTE_OPTION(double, eps, 1e-6, Range::above(0));
  /// Per group. A parameter's step size rises linearly over its first so many steps.
  CACUTE_OPTION(std::int64_t, warmup_steps, 5, Range::at_least(0));
  /// Halves a step until the loss at its end is finite, for one more loss a step.
  CACUTE_OPTION(bool, stay_finite, false, Range::any());
  /// Per group. How far the entries may have to move, in their own units. 0 leaves it to a guess.
  CACUTE_OPTION(double, scale, 0.0, Range::at_least(0));
  /// Keeps an average of the weights, which takes a schedule's place. `eval` puts it into the
  /// model.
  CACUTE_OPTION(bool, averaging, false, Range::any());
  /// Per group. The `lr` that stands for the whole step, where a trainer owns the rate. It is then
  /// the default of `lr`. 0 means that `lr` is the multiplier itself. If it is not set, and the
  /// constructor gets an `lr` as small as AdamW's, that becomes the unit.
  CACUTE_OPTION(double, unit_lr, 0.0, Range::at_least(0));
  /// Per group. A larger `lr` becomes the unit in turn, as is right for one that was not set.
  CACUTE_OPTION(bool, unit_lr_rises, false, Range::any());
  /// Per group. The longest step, as a learning rate of AdamW. 0 sets no ceiling.
  CACUTE_OPTION(double, max_rate, 0.0, Range::at_least(0));
  /// Per group. Climbs the loss.
  CACUTE_OPTION(bool, maximize, false, Range::any());
  /// Per group. A table with a sparse gradient moves only in the rows that this names.
  CACUTE_OPTION(bool, sparse_updates, false, Range::any());

 public:
  /// Per group. Whether the weights came trained. With no value, their look decides.
  Self& pretrained(std::optional<bool> value) {
    this->set("pretrained", value ? OptionValue(*value) : OptionValue(std::string("auto")));
    return static_cast<Self&>(*this);
  }
  std::optional<bool> pretrained() const {
    return pretrained_ == "auto" ? std::nullopt : std::optional(pretrained_ == "true");
  }

  /// `beta1` and `beta2` together, as in `torch::optim::AdamOptions`.
  Self& betas(const std::tuple<double, double>& both) {
    return beta1(std::get<0>(both)).beta2(std::get<1>(both));
  }
  std::tuple<double, double> betas() const { return {beta1(), beta2()}; }

  c10::ArrayRef<RemovedOption> removed_options() const override {
    return detail::kRemovedAdamOptions;
  }
  // A compiler's error shows the line, and with it the advice.
  Self& cubic_coefficient(double) = delete;         // Leave it out, or write scale(20 / sqrt(it)).
  Self& overshoot(double) = delete;                 // Leave it out.
  Self& curvature_interval(std::int64_t) = delete;  // Leave it out.

  OptionSet::Scope scope_of(std::string_view name) const override {
    const bool may_differ = name == "beta1" || name == "beta2" || name == "eps" ||
                            name == "warmup_steps" || name == "max_rate";
    if (name == "scale" || name == "pretrained" || name == "maximize" || name == "sparse_updates") {
      return OptionSet::Scope::Group;
    }
    if (name == "unit_lr" || name == "unit_lr_rises") {
      return OptionSet::Scope::InheritingGroup;
    }
    return may_differ ? Derived::kGroupScope : OptionSet::scope_of(name);
  }

  void settle_group_defaults() override {
    if (averaging()) {
      settle("beta1", 0.5);
    }
    if (unit_lr() > 0) {
      settle("lr", unit_lr());
    }
    if (unit_lr_rises() && this->lr() >= detail::kLeastMultiplier) {
      unit_lr(0);
    }
  }

  void check_for(std::int64_t /*parameters*/) const override {
    const bool is_multiplier =
        this->lr() >= detail::kLeastMultiplier && this->lr() > 30 * unit_lr();
    TORCH_CHECK_VALUE(unit_lr() == 0 || unit_lr_rises() || !is_multiplier, this->method(),
                      ": lr is ", this->lr(), ", and unit_lr says that ", unit_lr(),
                      " is the whole step. Give lr in those units. After loading AdamW's state, "
                      "load its scheduler's too, or make the scheduler anew.");
  }

 private:
  void settle(const char* name, const OptionValue& value) {
    if (!this->was_set(name) && this->get(name) == Derived().get(name)) {
      this->set(name, value);
    }
  }

  std::string pretrained_ =
      this->template declare<std::string>("pretrained", "auto", Range::one_of("auto|true|false"),
                                          [](OptionSet& options) -> OptionSet::ValuePointer {
                                            return &static_cast<AdamOptions&>(options).pretrained_;
                                          });
};

namespace detail {

/// Moves the entries that were not edited to that mode's point. If the `present` mode is not known,
/// as after a load, it is found out with one read.
void switch_to(Mode mode, std::optional<Mode> present, ParameterViews& views);

/// Brings the state of an earlier release into today's names, gives its layers the step sizes that
/// they had, and drops the options of their rule. It computes nothing from a tensor.
void migrate_earlier_rules(Snapshot& snapshot);

/// If the constructor's rates were meant for AdamW, makes them the groups' `unit_lr`, and warns.
/// Returns whether they were.
bool adopt_rates_of_adamw(std::vector<torch::optim::OptimizerParamGroup>& groups,
                          const OptionSet& defaults);

/// Whether `torch::optim::AdamW` or `Adam` wrote it, and how a method goes on from there.
bool is_adamw_archive(torch::serialize::InputArchive& archive);
void load_adamw_archive(Optimizer& optimizer, torch::serialize::InputArchive& archive);

/// What the methods with `AdamOptions` share.
template <typename MethodOptions>
class AveragingMethod : public Method<MethodOptions, MiniBatchOptimizer> {
 public:
  explicit AveragingMethod(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                           const MethodOptions& defaults = {})
      : Method<MethodOptions, MiniBatchOptimizer>(groups, defaults) {
    adopt_rates_of_adamw(this->param_groups(), defaults);
  }
  explicit AveragingMethod(std::vector<at::Tensor> parameters, const MethodOptions& defaults = {})
      : AveragingMethod({torch::optim::OptimizerParamGroup(std::move(parameters))}, defaults) {}

  /// Also takes over the run of a `torch::optim::AdamW` or `Adam`, with its moments and its rate.
  void load(torch::serialize::InputArchive& archive) override {
    is_adamw_archive(archive) ? load_adamw_archive(*this, archive) : Optimizer::load(archive);
  }

 private:
  void migrate(Snapshot& snapshot) const override { migrate_earlier_rules(snapshot); }
  void switch_values(ParameterViews& views, Mode mode, std::optional<Mode> present) const override {
    switch_to(mode, present, views);
  }
};

}  // namespace detail

}  // namespace cacute
