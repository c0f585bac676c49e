#include <array>
#include <cfloat>

#include "stand_in/gpt2_tensors.h"
#include "stand_in/stand_in_device.h"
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
    // A lone matrix is in the middle of the cycle.
    const int interval = age_ <= 50 ? 5 : 10;
    const int since_refresh = (age_ + (interval - 1) / 2) % interval;
    if (age_ <= 4 || since_refresh == 0 || since_refresh == (interval + 1) / 2) {
      statistics_ = {0.8 * statistics_[0] + 0.2 * rows, 0.8 * statistics_[1] + 0.2 * columns};
    }
    if (age_ <= 4 || since_refresh == 0) {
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
    const Tensor scaled = statistics_.at(side) / statistics_.at(side).trace();
    bases_.at(side) = std::get<0>(torch::linalg_qr(scaled.mm(last) + 1e-6 * last));
    return last.t().mm(bases_.at(side));
  }

  int age_ = 0;
  Tensor mean_;
  Tensor square_;
  std::array<Tensor, 2> statistics_;
  std::array<Tensor, 2> bases_;
};

TEST_P(Soap, TakesSoapsDirectionForMatricesKernelsAndEachOfAStackInAnyLayout) {
  const std::vector<std::int64_t> matrices{-1, 18, 20};
  const Tensor kernel = random({18, 5, 2, 2});
  for (const Tensor& x :
       {random({18, 20}), random({20, 18}).t(), kernel, random({3, 18, 20}),
        kernel.contiguous(torch::MemoryFormat::ChannelsLast), random({18, 2, 5, 2}).transpose(1, 2),
        random({18, 22}).slice(1, 2).variable_data()}) {
    const auto optimizer = make({x.requires_grad_()}, {{"averaging", false}, {"eps", 1e-100}});
    std::vector<PlainSoap> peers(x.numel() / (18 * 20), PlainSoap(18, 20));
    for (int step = 0; step < (x.dim() == 2 && x.is_contiguous() ? 72 : 12); ++step) {
      const Tensor before = x.detach().clone();
      x.mutable_grad() = random(x.sizes());
      optimizer->step();
      const Tensor moves =
          ((before - x) / optimizer->last_step().step_size).cpu().reshape(matrices);
      const Tensor gradients = x.grad().cpu().reshape(matrices);
      for (std::int64_t i = 0; i < moves.size(0); ++i) {
        ASSERT_TRUE(torch::allclose(moves[i], peers[i].direction(gradients[i]), 0, 1e-6))
            << x.sizes() << x.strides() << step;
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

TEST_P(Soap, AChangedBlockSizeStartsNewBasesAndKeepsTheMeanGradient) {
  const Tensor x = random({12, 10}).requires_grad_();
  const auto optimizer = make({x}, {{"beta1", 0.9}});
  auto& options = static_cast<CaCuSOAPOptions&>(optimizer->param_groups()[0].options());
  Tensor mean = torch::zeros_like(x);
  double steps = 0;
  for (const std::int64_t block_size : {128, 4, 1, 6, 1}) {
    options.block_size(block_size);
    for (int step = 0; step < 5; ++step) {
      x.mutable_grad() = random(x.sizes());
      mean = 0.9 * mean + 0.1 * x.grad();
      optimizer->step();
    }
    const ParameterState state = optimizer->snapshot().parameters.at(0);
    EXPECT_EQ(state.numbers.at("bases_steps"), block_size > 1 ? 5 : 0);
    EXPECT_EQ(state.numbers.at("step"), steps += 5);
    EXPECT_EQ(torch::allclose(state.tensors.at("exp_avg"), mean), block_size == 1);
  }
}

TEST_P(Soap, MomentsWhoseBasesAreLostStartAnew) {
  const Tensor x = random({12, 10}).requires_grad_();
  const auto optimizer = make({x});
  ordinary_steps(
      *optimizer, [&] { return bowl(x); }, 9);
  Snapshot snapshot = optimizer->snapshot();
  snapshot.parameters.at(0).tensors.erase("bases");
  optimizer->restore(snapshot);
  ordinary_steps(
      *optimizer, [&] { return bowl(x); }, 1);
  const ParameterState state = optimizer->snapshot().parameters.at(0);
  EXPECT_EQ(state.numbers.at("bases_age"), 1);
  EXPECT_NEAR(state.tensors.at("exp_avg").norm().item<double>(), x.grad().norm().item<double>() / 2,
              1e-9);
}

TEST(SoapOnHost, NothingBecomesSubnormalWhereTheGradientHasTurnedToZero) {
  torch::manual_seed(0);
  const std::vector<Tensor> tensors{torch::randn({16, 16}), torch::randn({16, 16})};
  CaCuSOAP optimizer(tensors, CaCuSOAPOptions().beta1(0.9).beta2(0.9).refresh_interval(1));
  for (int step = 1; step <= 2000; ++step) {
    for (const Tensor& x : tensors) {
      x.mutable_grad() = torch::randn_like(x);
    }
    if (step > 20) {
      tensors[0].grad().zero_();
      tensors[1].grad().slice(0, 8).zero_();
    }
    optimizer.step();
    const Snapshot snapshot = step % 50 == 0 ? optimizer.snapshot() : Snapshot();
    for (const auto& [position, state] : snapshot.parameters) {
      for (const char* name : {"exp_avg", "exp_avg_sq", "bases", "statistics"}) {
        const Tensor sizes = state.tensors.at(name).abs();
        ASSERT_FALSE(sizes.gt(0).logical_and(sizes.lt(FLT_MIN)).any().item<bool>()) << name << step;
      }
    }
  }
}

TEST(StandInDevice, SoapStepsGpt2sShapesInFewLaunchesAndOneRead) {
  const PlayingKernels playing;
  CaCuSOAP optimizer(gpt2_tensors(stand_in_device(), /*shrink=*/8),
                     CaCuSOAPOptions().block_size(16));
  for (int step = 0; step < 10; ++step) {
    if (step == 5) {
      take_device_counts();
    }
    optimizer.step();
  }
  const DeviceCounts counts = take_device_counts();
  EXPECT_LE(counts.launches, 5 * 150);
  EXPECT_EQ(counts.reads, 5);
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
  EXPECT_THAT(refreshed, ::testing::ElementsAre("..x...x.", "x...x...", "..x...x."));
}

}  // namespace
}  // namespace cacute::testing
