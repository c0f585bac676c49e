#include "tensors/checked_state.h"

#include "support/suites.h"
#include "tensors/parameter_views.h"

namespace cacute::testing {
namespace {

using detail::IfMissing;
using detail::TensorField;

TensorField::Shape square_of_rows(at::IntArrayRef whole, const OptionSet& /*options*/) {
  return {whole[0], whole[0]};
}

constexpr detail::NumberField kCount{"count", IfMissing::Refuse};
constexpr detail::NumberField kLater{"later"};
constexpr TensorField kMean = TensorField::like_parameter("mean", IfMissing::Refuse);
constexpr TensorField kBasis = TensorField::replicated("basis", square_of_rows, IfMissing::Refuse);

/// A rank has two rows of a parameter of 5 by 3.
class DeclaredState : public ::testing::Test {
 protected:
  detail::CheckedState fitted(const ParameterState& named) const {
    return {layout_, {layout_, named}, {options_, 4, part_, shard_.whole_shape}};
  }

  static ParameterState sound() {
    return {{{"count", 7}}, {{"mean", torch::ones({2, 3})}, {"basis", torch::eye(5)}}};
  }

  detail::ParameterViews views_with(const ParameterState& named) const {
    detail::ParameterView view;
    view.parameter = view.gradient = part_;
    view.shard = &shard_;
    view.options = &options_;
    view.state = fitted(named);
    return detail::ParameterViews({view});
  }

  const CaCuAdamOptions options_;
  const detail::StateLayout layout_{{&kCount, &kLater}, {&kMean, &kBasis}};
  const Tensor part_ = torch::zeros({2, 3}, torch::kDouble);
  const detail::Shard shard_{{5, 3}, 1, {}};
};

TEST_F(DeclaredState, StartsAsZerosOfTheDeclaredShapes) {
  detail::ParameterViews views = views_with({});
  EXPECT_TRUE(same_bits(views.state(kMean)[0], torch::zeros({2, 3}, torch::kDouble)));
  EXPECT_TRUE(same_bits(views.state(kBasis)[0], torch::zeros({5, 5}, torch::kDouble)));
  EXPECT_EQ(views[0].state[kCount], 0);
}

TEST_F(DeclaredState, FollowsItsParametersDtypeAndLeavesOtherNames) {
  ParameterState named = sound();
  named.numbers["the user's"] = -1;
  detail::ParameterViews views = views_with(named);
  views.state(kBasis);
  views[0].state[kCount] += 1;
  views[0].state.values().write_to(named, layout_);
  EXPECT_TRUE(same_bits(named.tensors.at("basis"), torch::eye(5, torch::kDouble)));
  const std::map<std::string, double> expected{{"count", 8}, {"later", 0}, {"the user's", -1}};
  EXPECT_EQ(named.numbers, expected);
}

TEST_F(DeclaredState, EachMisfitIsRefusedByName) {
  const auto error_after = [&](const std::function<void(ParameterState&)>& damage) {
    ParameterState named = sound();
    damage(named);
    return error_of([&] { fitted(named); });
  };
  EXPECT_THAT(error_after([](auto& state) { state.tensors["basis"] = torch::eye(2); }),
              HasSubstr("'basis' of parameter 4 is not a dense tensor of shape [5, 5]"));
  EXPECT_THAT(error_after([](auto& state) {
                state.tensors["mean"] = torch::ones({5, 3});
              }),
              HasSubstr("'mean' of parameter 4 is not a dense tensor of shape [2, 3]"));
  EXPECT_THAT(error_after([](auto& state) { state.tensors.erase("mean"); }),
              HasSubstr("'mean' of parameter 4 is missing"));
  EXPECT_THAT(error_after([](auto& state) { state.numbers.erase("count"); }),
              HasSubstr("'count' of parameter 4 is missing"));
  EXPECT_THAT(error_after([](auto& state) { state.numbers["later"] = -1; }),
              HasSubstr("'later' of parameter 4 is -1"));
}

TEST_P(EveryAdam, AParameterThatChangedItsShapeIsRefusedUntilItsStateIsCleared) {
  const Tensor steady = parameter();
  const Tensor grown = parameter();
  const auto optimizer = make({steady, grown});
  const auto loss = [&] { return steady.square().sum() + grown.square().sum(); };
  ordinary_steps(*optimizer, loss, 2);
  grown.mutable_grad().reset();
  grown.set_data(parameter({5}).detach());

  const Tensor before = steady.detach().clone();
  const auto names_it = HasSubstr("'exp_avg' of parameter 1 is not a dense tensor of shape [5]");
  EXPECT_THAT(error_of([&] { ordinary_steps(*optimizer, loss, 1); }), names_it);
  EXPECT_THAT(error_of([&] { optimizer->snapshot(); }), names_it);
  EXPECT_TRUE(same_bits(steady, before));

  optimizer->state().clear();
  ordinary_steps(*optimizer, loss, 1);
  EXPECT_EQ(optimizer->snapshot().parameters.at(1).numbers.at("step"), 1);
}

}  // namespace
}  // namespace cacute::testing
