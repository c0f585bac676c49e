#pragma once

// LibTorch's multi-tensor operations. vectors/multi_tensor.h says when one is a single launch.

#include <ATen/ops/_foreach_abs.h>
#include <ATen/ops/_foreach_add.h>
#include <ATen/ops/_foreach_div.h>
#include <ATen/ops/_foreach_mul.h>
#include <ATen/ops/_foreach_sqrt.h>
#include <ATen/ops/_foreach_sub.h>
#include <ATen/ops/_foreach_zero.h>

#include <functional>
#include <vector>

#include "libtorch/operators.h"

namespace cacute::detail::multi {

// A template, since each has several overloads.
#define CACUTE_FOREACH(name)                  \
  template <typename... Arguments>            \
  auto name(const Arguments&... arguments) {  \
    return at::_foreach_##name(arguments...); \
  }

CACUTE_FOREACH(abs)
CACUTE_FOREACH(add)
CACUTE_FOREACH(add_)
CACUTE_FOREACH(div)
CACUTE_FOREACH(mul)
CACUTE_FOREACH(mul_)
CACUTE_FOREACH(sqrt)
CACUTE_FOREACH(sub)
CACUTE_FOREACH(sub_)
CACUTE_FOREACH(zero_)

#undef CACUTE_FOREACH

/// A number for each tensor of such a call: a member of each item, or a function of it.
template <typename Item, typename Number>
std::vector<at::Scalar> scalars(const std::vector<Item>& items, const Number& number) {
  std::vector<at::Scalar> list;
  list.reserve(items.size());
  for (const Item& item : items) {
    list.emplace_back(std::invoke(number, item));
  }
  return list;
}

}  // namespace cacute::detail::multi
