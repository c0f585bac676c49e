#pragma once

#include <torch/optim/optimizer.h>

#include <cstdint>
#include <limits>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

namespace cacute {

using OptionValue = std::variant<bool, std::int64_t, double, std::string>;

/// The initial value of an option that the user must set.
inline constexpr double kRequired = std::numeric_limits<double>::quiet_NaN();

/// The values that an option may take: an interval for numbers, a list for words.
struct Range {
  static constexpr double kInfinity = std::numeric_limits<double>::infinity();

  static constexpr Range any() { return {}; }
  static constexpr Range above(double low) { return {low, kInfinity, false, nullptr}; }
  static constexpr Range at_least(double low) { return {low, kInfinity, true, nullptr}; }
  static constexpr Range open(double low, double high) { return {low, high, false, nullptr}; }
  static constexpr Range half_open(double low, double high) { return {low, high, true, nullptr}; }
  static constexpr Range up_to(double high) { return {-kInfinity, high, false, nullptr, true}; }
  /// `words` is separated by '|'.
  static constexpr Range one_of(const char* words) { return {0, 0, false, words}; }

  double low = -kInfinity;
  double high = kInfinity;
  bool includes_low = false;
  const char* words = nullptr;
  bool includes_high = false;
};

/// An option of an earlier release, and what to write in its place.
struct RemovedOption {
  const char* name;
  const char* advice;
};

/// Access to options by name, from which checking, saving, `--set` and Python's keywords derive.
class OptionSet : public torch::optim::OptimizerOptions {
 public:
  /// The name of the optimizer class, such as "CaCuAdGD".
  virtual const char* method() const = 0;
  /// Options of the same method, all at their initial values.
  virtual std::unique_ptr<OptionSet> initial() const = 0;

  /// Setting one of these throws, with its advice.
  virtual c10::ArrayRef<RemovedOption> removed_options() const { return {}; }

  std::unique_ptr<OptionSet> copy() const;
  std::vector<std::string> names() const;
  bool has(std::string_view name) const;
  OptionValue get(std::string_view name) const;
  /// An unknown name or a value of the wrong type throws `c10::ValueError`.
  void set(std::string_view name, const OptionValue& value);
  /// The tensors that stand for "lower_bound" or "upper_bound", if any. See `WithBounds`.
  const std::vector<at::Tensor>& entry_bounds(std::string_view name) const;
  void set_entry_bounds(std::string_view name, std::vector<at::Tensor> bounds);
  /// Throws `c10::ValueError` with the name, value and range of the first bad option.
  void check() const;

  /// Whether the option may differ between parameter groups, in every method.
  static bool is_per_group(std::string_view name) { return name == "lr" || name == "weight_decay"; }

  enum class Scope : std::uint8_t {
    /// The same in every group.
    Method,
    /// Each group has its own.
    Group,
    /// A group that does not set it takes the first group's.
    InheritingGroup,
  };
  virtual Scope scope_of(std::string_view name) const {
    return is_per_group(name) ? Scope::Group : Scope::Method;
  }
  /// Whether a setter has been called for the option.
  bool was_set(std::string_view name) const { return find(name).was_set; }
  /// Gives options that were not set the defaults that follow from the others. An optimizer does
  /// this for its first group.
  virtual void settle_defaults() {}
  /// The same, for every group when it joins.
  virtual void settle_group_defaults() {}
  /// Throws `c10::ValueError` if the options do not suit each other, or this many parameters.
  virtual void check_for(std::int64_t /*parameters*/) const {}

  double get_lr() const override;
  void set_lr(double lr) override;

 protected:
  using ValuePointer = std::variant<bool*, std::int64_t*, double*, std::string*>;

  template <typename T>
  T declare(const char* name, T initial_value, Range range, ValuePointer (*pointer)(OptionSet&)) {
    declarations_.push_back({name, range, pointer});
    return initial_value;
  }
  void mark_as_set(std::string_view name);
  void check_bounds(double lower, double upper) const;

 private:
  struct Declaration {
    const char* name;
    Range range;
    ValuePointer (*pointer)(OptionSet&);
    bool was_set = false;
  };

  const Declaration& find(std::string_view name) const;
  OptionValue value_of(const Declaration& declaration) const;

  std::vector<Declaration> declarations_;
  std::map<std::string, std::vector<at::Tensor>, std::less<>> entry_bounds_;
};

/// Declares an option with the accessors of `TORCH_ARG`, and enters it in the `OptionSet`.
/// Unlike `TORCH_ARG`, setters of shared options return the most derived type, so all chain.
// NOLINTBEGIN(bugprone-macro-parentheses): T is a type.
#define CACUTE_OPTION(T, name, initial_value, range)                                             \
 public:                                                                                         \
  Self& name(T value) {                                                                          \
    this->mark_as_set(#name);                                                                    \
    name##_ = std::move(value);                                                                  \
    return static_cast<Self&>(*this);                                                            \
  }                                                                                              \
  const T& name() const noexcept {                                                               \
    return name##_;                                                                              \
  }                                                                                              \
  T& name() noexcept {                                                                           \
    return name##_;                                                                              \
  }                                                                                              \
                                                                                                 \
 private:                                                                                        \
  T name##_ = this->template declare<T>(                                                         \
      #name, initial_value, range, [](::cacute::OptionSet& options) -> OptionSet::ValuePointer { \
        return &static_cast<Self&>(options).name();                                              \
      })
// NOLINTEND(bugprone-macro-parentheses)

/// An `OptionSet` for a class with a `kMethod` and `CACUTE_OPTION`s.
template <typename Derived>
class DeclaredOptions : public OptionSet {
 public:
  using Self = Derived;

  const char* method() const override { return Derived::kMethod; }
  std::unique_ptr<OptionSet> initial() const override { return std::make_unique<Derived>(); }
  std::unique_ptr<torch::optim::OptimizerOptions> clone() const override {
    return std::make_unique<Derived>(static_cast<const Derived&>(*this));
  }
};

/// The options that every method has.
template <typename Derived>
class Options : public DeclaredOptions<Derived> {
 public:
  using Self = Derived;

  /// Per group. Scales the step; 0 freezes the group.
  CACUTE_OPTION(double, lr, 1.0, Range::at_least(0));
  /// Per group. Adds (weight_decay / 2)‖x‖² to the loss that the method sees. CaCuSOAP and
  /// CaCuAdamW shrink the parameters instead.
  CACUTE_OPTION(double, weight_decay, 0.0, Range::at_least(0));
  /// A step reports `Converged` when the gradient's norm is at most this.
  CACUTE_OPTION(double, tolerance_grad, 0.0, Range::at_least(0));
  /// False runs trials without grad mode, which suits closures that do not differentiate inside.
  CACUTE_OPTION(bool, grad_in_trials, true, Range::any());
  /// True adds a closure's gradient to those accumulated in `.grad()`. False clears them.
  CACUTE_OPTION(bool, keep_gradients, false, Range::any());
};

/// Adds bounds to the options of a method. The loss is never evaluated outside them, and a start
/// outside is projected.
template <typename Base>
class WithBounds : public Base {
 public:
  using Self = typename Base::Self;

  /// Per group.
  CACUTE_OPTION(double, lower_bound, -Range::kInfinity, Range::at_least(-Range::kInfinity));
  /// Per group.
  CACUTE_OPTION(double, upper_bound, Range::kInfinity, Range::up_to(Range::kInfinity));

 public:
  /// A bound for each entry, in place of the number. The tensor is broadcast to each parameter of
  /// the group, or is a vector over all their entries.
  Self& lower_bound(const at::Tensor& bound) { return lower_bound(std::vector<at::Tensor>{bound}); }
  Self& upper_bound(const at::Tensor& bound) { return upper_bound(std::vector<at::Tensor>{bound}); }
  /// The same with a tensor for each parameter.
  Self& lower_bound(const std::vector<at::Tensor>& bounds) { return with("lower_bound", bounds); }
  Self& upper_bound(const std::vector<at::Tensor>& bounds) { return with("upper_bound", bounds); }

  OptionSet::Scope scope_of(std::string_view name) const override {
    return name == "lower_bound" || name == "upper_bound" ? OptionSet::Scope::Group
                                                          : Base::scope_of(name);
  }
  void check_for(std::int64_t /*parameters*/) const override {
    this->check_bounds(lower_bound(), upper_bound());
  }

 private:
  Self& with(const char* name, const std::vector<at::Tensor>& bounds) {
    this->set_entry_bounds(name, bounds);
    return static_cast<Self&>(*this);
  }
};

/// Adds `reach` to the options of a method whose search adapts a `cubic_coefficient`.
template <typename Base>
class WithReach : public Base {
 public:
  using Self = typename Base::Self;

  /// No search starts further from x than this times ‖x‖ + 1. 0 sets no limit, as in the paper, and
  /// is the default once `cubic_coefficient` is set.
  CACUTE_OPTION(double, reach, 3.0, Range::at_least(0));

 public:
  void settle_defaults() override {
    const auto is_given = [&](const char* name) {
      return this->was_set(name) || this->get(name) != Self().get(name);
    };
    if (is_given("cubic_coefficient") && !is_given("reach")) {
      reach(0);
    }
  }
};

}  // namespace cacute
