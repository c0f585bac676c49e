#include <array>

#include "support/suites.h"

namespace cacute::testing {
namespace {

/// SOAP's direction with whole matrices, as docs/soap.md states it.
class PlainSoap {
 public:
  PlainSoap(std::int64_t rows, std::int64_t columns)
      : mean_(torch::zeros({rows, columns}, torch::kDouble)),
        square_(mean_),
        statistics_{mean_.mm(mean_.t()), mean_.t().mm(mean_)},
        bases_{torch::eye(rows, torch::kDouble), torch::eye(columns, torch::kDouble)} {}

  Tensor direction(const Tensor& gradient) {
    ++age_;
    const Tensor turned = bases_[0].t().mm(gradient).mm(bases_[1]);
    mean_ = 0.9 * mean_ + 0.1 * turned;
    square_ = 0.98 * square_ + 0.02 * turned.square();
    const Tensor ratio =
        (mean_ / (1 - std::pow(0.9, age_))) / (square_ / (1 - std::pow(0.98, age_))).sqrt();
    Tensor result = bases_[0].mm(ratio).mm(bases_[1].t());
    const std::array weights{weights_of(0), weights_of(1)};
    const Tensor rows = gradient.mm(weights[1]).mm(gradient.t());
    const Tensor columns = gradient.t().mm(weights[0]).mm(gradient);
    statistics_ = {0.95 * statistics_[0] + 0.05 * rows, 0.95 * statistics_[1] + 0.05 * columns};
    if (age_ <= 4 || age_ % 5 == 0) {
      const Tensor left = refresh(0);
      const Tensor right = refresh(1);
      mean_ = left.t().mm(mean_).mm(right);
      square_ = left.square().t().mm(square_).mm(right.square());
    }
    return result;
  }

 private:
  /// Unlike the optimizer's, these and the statistics are in the parameter's own coordinates.
  Tensor weights_of(int side) const {
    const Tensor& basis = bases_.at(side);
    const Tensor variances = basis.t().mm(statistics_.at(side)).mm(basis).diag();
    const Tensor relative = age_ == 1 ? torch::ones_like(variances) : variances / variances.mean();
    return (basis / (relative + 0.01)).mm(basis.t());
  }

  /// Returns the new basis in the coordinates of the last.
  Tensor refresh(int side) {
    const Tensor last = bases_.at(side);
    const Tensor scaled =
        statistics_.at(side) / last.t().mm(statistics_.at(side)).mm(last).diag().max();
    bases_.at(side) = std::get<0>(torch::linalg_qr(scaled.mm(last) + 1e-6 * last));
    return last.t().mm(bases_.at(side));
  }

  int age_ = 0;
  Tensor mean_;
  Tensor square_;
  std::array<Tensor, 2> statistics_;
  std::array<Tensor, 2> bases_;
};

TEST_P(Soap, TakesSoapsDirectionForMatricesKernelsAndEachOfAStack) {
  const Tensor kernel = random({5, 2, 3, 3}).contiguous(torch::MemoryFormat::ChannelsLast);
  for (const Tensor& x : {random({5, 18}), random({18, 5}).t(), kernel, random({3, 5, 18})}) {
    const auto optimizer = make({x.requires_grad_()}, {{"averaging", false}, {"eps", 1e-100}});
    std::vector<PlainSoap> peers(x.numel() / 90, PlainSoap(5, 18));
    for (int step = 0; step < 32; ++step) {
      const Tensor before = x.detach().clone();
      x.mutable_grad() = random(x.sizes());
      optimizer->step();
      const Tensor moves =
          ((before - x) / optimizer->last_step().step_size).cpu().reshape({-1, 5, 18});
      const Tensor gradients = x.grad().cpu().reshape({-1, 5, 18});
      for (std::int64_t i = 0; i < moves.size(0); ++i) {
        ASSERT_TRUE(torch::allclose(moves[i], peers[i].direction(gradients[i]), 0, 1e-6))
            << x.sizes() << step;
      }
    }
  }
}

TEST_P(Soap, IsCaCuAdamWWithAveragingWhereNothingIsRotated) {
  for (const auto& [shape, block_size] :
       {std::pair<std::vector<std::int64_t>, std::int64_t>{{7}, 128},
        {{5000, 2}, 128},
        {{4, 3}, 1}}) {
    const Tensor x = parameter(shape);
    const Tensor twin = parameter(shape);
    const auto optimizer = make({x}, {{"block_size", block_size}});
    const auto adam = make_optimizer("cacuadamw", {twin}, {{"averaging", true}});
    ordinary_steps(
        *optimizer, [&] { return bowl(x); }, 12);
    ordinary_steps(
        *adam, [&] { return bowl(twin); }, 12);
    EXPECT_TRUE(torch::allclose(x, twin, 0, 1e-12));
  }
}

TEST_P(Soap, SolvesAnIllConditionedFitFarBetterThanAdamInAnyDtype) {
  for (const torch::Dtype type : {torch::kFloat, torch::kBFloat16, torch::kComplexFloat}) {
    const torch::Dtype wide = at::promote_types(type, torch::kFloat);
    const Tensor turn = std::get<0>(torch::linalg_qr(torch::randn({12, 12})));
    const Tensor mixing = (turn * torch::logspace(0, -2, 12)).t().to(device(), wide);
    const Tensor target = torch::randn({12, 10}, wide).to(device());
    const Tensor start = torch::randn({12, 10}, wide).to(device(), type);
    const auto loss_after = [&](std::int64_t block_size) {
      const Tensor x = start.clone().requires_grad_();
      const auto optimizer = make({x}, {{"block_size", block_size}});
      const auto loss = [&] { return mixing.mm(x.to(wide) - target).abs().square().sum(); };
      ordinary_steps(*optimizer, loss, 200);
      optimizer->eval();
      return loss().item<double>();
    };
    EXPECT_LT(loss_after(128), loss_after(1) / 2) << type;
  }
}

TEST_P(Soap, AChangedBlockSizeStartsTheDirectionAnewAndKeepsTheRest) {
  const Tensor x = random({12, 10}).requires_grad_();
  const auto optimizer = make({x});
  auto& options = static_cast<CaCuSOAPOptions&>(optimizer->param_groups()[0].options());
  double steps = 0;
  for (const std::int64_t block_size : {128, 4, 1, 6}) {
    options.block_size(block_size);
    const auto before = bowl(x).item<double>();
    ordinary_steps(
        *optimizer, [&] { return bowl(x); }, 5);
    const ParameterState state = optimizer->snapshot().parameters.at(0);
    EXPECT_EQ(state.numbers.at("bases_age"), 5);
    EXPECT_EQ(state.numbers.at("step"), steps += 5);
    EXPECT_LT(bowl(x).item<double>(), before);
  }
}

TEST_P(Soap, RefreshesEqualShapesTogetherAndOthersInTurn) {
  const std::vector<Tensor> tensors{parameter({3, 4}), parameter({5, 4}), parameter({3, 4})};
  const auto optimizer = make(tensors, {{"refresh_interval", std::int64_t{4}}});
  std::vector<std::string> refreshed(tensors.size());
  for (int step = 1; step <= 24; ++step) {
    const Snapshot before = optimizer->snapshot();
    for (const Tensor& x : tensors) {
      x.mutable_grad() = random(x.sizes());
    }
    optimizer->step();
    const Snapshot after = optimizer->snapshot();
    for (const auto& [position, state] : after.parameters) {
      if (step > 16) {
        const Tensor& last = before.parameters.at(position).tensors.at("bases");
        refreshed[position] += same_bits(state.tensors.at("bases"), last) ? '.' : 'x';
      }
    }
  }
  EXPECT_THAT(refreshed, ::testing::ElementsAre("...x...x", "..x...x.", "...x...x"));
}

}  // namespace
}  // namespace cacute::testing
