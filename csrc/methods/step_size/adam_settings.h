#pragma once

#include <cacute/methods/cacuadam.h>
#include <cacute/methods/cacuadamw.h>

#include <optional>
#include <type_traits>
#include <vector>

#include "optimizer/groups.h"

namespace cacute::detail {

/// A group's `AdamOptions`, resolved for one step.
struct AdamSettings : GroupSettings {
  /// A weight decay that shrinks the values.
  double decay = 0;
  double beta1 = 0;
  double beta2 = 0;
  double eps = 0;
  double warmup_steps = 0;
  double scale = 0;
  double lr = 0;
  double unit_lr = 0;
  bool unit_lr_rises = false;
  double max_rate = 0;
  std::optional<bool> pretrained;
  /// The same in every group.
  bool averaging = false;
  /// Whether the decay and the momentum go on through a gradient that is all zero.
  bool follows_zero_gradients = false;
};

using AdamGroups = std::vector<AdamSettings>;

template <typename MethodOptions>
AdamGroups adam_settings(const Groups& groups) {
  constexpr bool kIsLikeAdamW = !std::is_same_v<MethodOptions, CaCuAdamOptions>;
  AdamGroups all(groups.size());
  for (std::size_t i = 0; i < groups.size(); ++i) {
    const auto& options = static_cast<const MethodOptions&>(groups[i].options());
    AdamSettings& own = all[i];
    own.rate = rate_for(options.lr(), options.unit_lr());
    (kIsLikeAdamW ? own.decay : own.l2) = options.weight_decay();
    own.follows_zero_gradients = kIsLikeAdamW;
    own.tolerance_grad = options.tolerance_grad();
    own.maximize = options.maximize();
    own.sparse_updates = options.sparse_updates();
    own.stay_finite = options.stay_finite();
    own.beta1 = options.beta1();
    own.beta2 = options.beta2();
    own.eps = options.eps();
    own.warmup_steps = static_cast<double>(options.warmup_steps());
    own.scale = options.scale();
    own.lr = options.lr();
    own.unit_lr = options.unit_lr();
    own.unit_lr_rises = options.unit_lr_rises();
    own.max_rate = options.max_rate();
    own.pretrained = options.pretrained();
    own.averaging = options.averaging();
  }
  return all;
}

}  // namespace cacute::detail
