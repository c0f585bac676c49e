#include "passes/self_check.h"

#include <c10/util/Exception.h>

#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "libtorch/operators.h"
#include "passes/entries.h"
#include "passes/fused.h"
#include "passes/portable.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

struct PassForm {
  const char* name;
  Pass pass;
  bool averages = false;
  bool has_l2 = false;
  bool unscales = false;
  bool holds_average = false;
};

// Each goes on from the one before. Fingerprints are not compared, since a last bit changes them:
// the next pass shows whether they fit their values. So those without an average come last.
constexpr std::array<PassForm, 23> kPassForms{{
    {"SumSample with an average", Pass::SumSample, true},
    {"CountPoints", Pass::CountPoints, true},
    {"SwitchPoint", Pass::SwitchPoint, true},
    {"CountPoints in eval mode", Pass::CountPoints, true},
    {"SwitchPoint in eval mode", Pass::SwitchPoint, true, false, false, true},
    {"AdamUpdate with an average", Pass::AdamUpdate, true},
    {"Descend with an average", Pass::Descend, true},
    {"TakeGap", Pass::TakeGap, true},
    {"TakeGap in eval mode", Pass::TakeGap, true, false, false, true},
    {"SwitchPoint after TakeGap", Pass::SwitchPoint, true},
    {"SumSquares", Pass::SumSquares},
    {"SumSquares with l2", Pass::SumSquares, false, true},
    {"SumSquares with a scale", Pass::SumSquares, false, false, true},
    {"SumSquares with both", Pass::SumSquares, false, true, true},
    {"SumSample", Pass::SumSample, false, true},
    {"AdamUpdate", Pass::AdamUpdate, false, true},
    {"Pack", Pass::Pack},
    {"Blend", Pass::Blend},
    {"AdamSteps", Pass::AdamSteps},
    {"Unpack", Pass::Unpack},
    {"Descend", Pass::Descend},
    {"SgdUpdate", Pass::SgdUpdate, false, true},
    {"MomentumUpdate", Pass::MomentumUpdate, false, true},
}};

/// Nearly all of so many entries. For an odd count, its lines have gaps in the buffer.
Window test_window(std::int64_t entries) {
  const std::int64_t line = entries / 12;
  const kernels::Index gap = entries % 2 == 0 ? 1 : 2;
  return {{entries % 12, 0},
          {{{2, {6 * line, gap == 1 ? line : 1}},
            {3, {2 * line, 2 * line}},
            {2, {line, 6 * line}},
            {line, {1, gap}}}}};
}

std::vector<Operands> in_form(std::vector<Operands> all, const PassForm& form) {
  for (Operands& one : all) {
    one.terms.l2 = form.has_l2 ? one.terms.l2 : 0;
    one.gap = form.averages ? one.gap : at::Tensor();
    one.holds_average = form.holds_average;
    one.gradient_scale = form.unscales ? one.gradient_scale : at::Tensor();
    const bool is_on_moments =
        form.pass == Pass::Unpack || form.pass == Pass::Blend || form.pass == Pass::AdamSteps;
    if (form.pass == Pass::Pack) {
      one.value = one.gradient;
    } else if (is_on_moments) {
      one.value = one.mean;
      one.gradient.reset();
    }
    if (one.value.scalar_type() == one.mean.scalar_type()) {
      one.remainder.reset();
    }
    // A descent with an average stands for those without a window.
    if (form.pass == Pass::Pack || is_on_moments ||
        (form.pass == Pass::Descend && !form.averages)) {
      one.window = test_window(one.value.numel());
    }
  }
  return all;
}

/// All that a pass may write, as one vector on the host. A value counts with its remainder, since
/// the last bit of their sum may decide how it is split.
at::Tensor contents_of(const std::vector<Operands>& all) {
  Tensors vectors;
  const auto on_host = [](const at::Tensor& tensor) {
    return tensor.cpu().to(at::kDouble).flatten();
  };
  for (const Operands& one : all) {
    const at::Tensor value = on_host(one.value);
    vectors.push_back(one.remainder.defined() ? value + on_host(one.remainder) : value);
    for (const at::Tensor* part :
         {&one.gradient, &one.mean, &one.mean_square, &one.gap, &one.packed}) {
      if (part->defined()) {
        vectors.push_back(on_host(*part));
      }
    }
  }
  return at::cat(vectors);
}

at::Tensor read_sums(const Sums& sums) {
  const at::Tensor unread = sums.unread(at::kCPU);
  std::vector<double> numbers;
  for (const Sums::Row& row :
       sums.by_operands(unread.defined() ? to_doubles(unread) : std::vector<double>())) {
    numbers.insert(numbers.end(), row.begin(), row.end());
  }
  return at::tensor(numbers, at::kDouble);
}

}  // namespace

Operands test_operands(const at::Tensor& value, at::ScalarType gradient_type,
                       const std::function<at::Tensor(const at::Tensor&)>& move) {
  const at::ScalarType wide = widened(value.scalar_type());
  const std::int64_t entries = value.numel();
  double frequency = 0;
  const auto wave = [&](std::int64_t count, double middle, double swing) {
    return at::arange(count, at::kDouble).mul_(frequency += 0.7).cos_().mul_(swing).add_(middle);
  };
  const auto like_value = [&](at::ScalarType type, double middle, double swing) {
    return at::empty_like(value, type).copy_(wave(entries, middle, swing).view(value.sizes()));
  };
  const auto here_and_there = [&] { return like_value(at::kDouble, 0, 1).gt(0.9); };
  Operands one;
  value.copy_(like_value(wide, 1, 0.5).masked_fill_(here_and_there(), 0));
  one.value = move(value);
  one.gradient = move(like_value(gradient_type, 1, 2).masked_fill_(here_and_there(), 0));
  at::Tensor whole = value;
  if (wide != value.scalar_type()) {
    const at::Tensor remainder = like_value(wide, 0, 1e-4);
    whole = with_remainder(value, remainder);
    one.remainder = move(remainder);
  }
  one.mean = move(like_value(wide, 0.1, 0.2));
  one.mean_square = move(like_value(wide, 1, 0.5));
  one.gap = move(like_value(wide, -1, 0.25));
  one.packed = move(like_value(wide, 0, 0.5));
  const Entries before_edits{whole.masked_fill(here_and_there(), 3)};
  one.fingerprint = move(
      at::empty_like(value, at::kBFloat16).copy_(stored_form_of(kernels::code_of(before_edits))));
  one.sample = {entries / 3, 1, 3, 1, 2, {}, {}};
  one.start_sample = move(wave(entries, 3, 1).to(wide));
  one.gradient_scale = move(at::full({}, 2, at::kFloat));
  one.step_size = move(at::full({}, 0.1, at::kDouble));
  one.momentum = move(at::tensor({0.9, 0.2, 0.3, 0.1}, at::kDouble));
  // Each length has scalars of its own, so that a table's rows cannot be mixed up unseen.
  const double own = 0.01 * static_cast<double>(entries % 7);
  one.terms = {-1, 0.25};
  one.adam = {0.9 - own, 0.1 + own, 0.98, 0.02, 1e-3, 0.05 + own, 0.5 + own};
  one.update = kernels::update_scalars(0.99 - own, 0.3 + own, 0.9 - own, {0.3 - own, 0.25});
  one.packing = {0.5 + own, 0.8 - own, 0.01, 0.02};
  one.form = static_cast<kernels::Form>(entries % 3);
  return one;
}

void compare_passes(Grid* grid, const std::vector<Operands>& fused,
                    const std::vector<Operands>& portable) {
  std::vector<std::size_t> indices(fused.size());
  std::iota(indices.begin(), indices.end(), 0);
  const double rounding = epsilon(widened(fused[0].value.scalar_type()));
  for (const PassForm& form : kPassForms) {
    const std::vector<Operands> actual = in_form(fused, form);
    const std::vector<Operands> expected = in_form(portable, form);
    Sums actual_sums(fused.size());
    Sums expected_sums(fused.size());
    run_fused(form.pass, {actual, indices}, grid, actual_sums);
    run_portable(form.pass, {expected, indices}, expected_sums);
    // The sums are taken in another order.
    const double of_sums = 1000 * rounding;
    const double of_entries = 100 * rounding;
    TORCH_CHECK(
        at::allclose(read_sums(actual_sums), read_sums(expected_sums), of_sums, of_sums, true) &&
            at::allclose(contents_of(actual), contents_of(expected), of_entries, of_entries, true),
        "the kernel ", form.name, " differs from the portable path in ",
        fused[0].value.scalar_type());
  }
}

void compare_with_portable_path(Grid& grid, at::Device device, at::ScalarType value_type,
                                at::ScalarType gradient_type) {
  const auto operands_on = [&](at::Device place) {
    std::vector<Operands> all;
    for (const std::int64_t entries :
         {std::int64_t{kernels::kBlockEntries} + 1001, std::int64_t{38}, std::int64_t{25}}) {
      all.push_back(test_operands(at::empty({entries}, value_type), gradient_type,
                                  [&](const at::Tensor& tensor) { return tensor.to(place); }));
    }
    return all;
  };
  compare_passes(&grid, operands_on(device), operands_on(at::kCPU));
}

}  // namespace cacute::detail
