#include "drivers/mini_batch_driver.h"

#include <array>
#include <condition_variable>
#include <future>
#include <mutex>

#include "optimizer/parameter_states.h"
#include "stand_in/stand_in_device.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

/// Adds up the numbers of two threads.
class PairSum {
 public:
  std::vector<double> operator()(int rank, const std::vector<double>& numbers) {
    std::unique_lock<std::mutex> lock(mutex_);
    const std::size_t round = given_[rank].size();
    given_[rank].push_back(numbers);
    arrived_.notify_all();
    TORCH_CHECK(arrived_.wait_for(lock, std::chrono::seconds(60),
                                  [&] { return given_[1 - rank].size() > round; }));
    std::vector<double> sums = given_[1 - rank][round];
    std::transform(sums.begin(), sums.end(), numbers.begin(), sums.begin(), std::plus<>());
    return sums;
  }

 private:
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::array<std::vector<std::vector<double>>, 2> given_;
};

/// A matrix split unevenly, one that rank 0 holds alone, and a vector that both hold.
std::vector<Tensor> parts_of(const std::vector<Tensor>& wholes, int rank) {
  return {wholes[0].split(4)[rank].clone(), wholes[1].slice(0, 0, rank == 0 ? 3 : 0).clone(),
          wholes[2].clone()};
}

/// Returns the last report.
StepReport descend(const std::vector<Tensor>& tensors, const detail::Sharding* sharding) {
  CaCuAdam optimizer(tensors, CaCuAdamOptions().weight_decay(0.1).eps(0.1));
  for (int step = 0; step < 25; ++step) {
    for (const Tensor& tensor : tensors) {
      tensor.mutable_grad() = tensor - 5;
    }
    detail::MiniBatchDriver::of(optimizer).step_on_reduced(sharding, 2.0);
  }
  return optimizer.last_step();
}

TEST(MiniBatchDriver, PartsMoveAsTheWholeTensorsDo) {
  for (const torch::Device device : {torch::Device(torch::kCPU), stand_in_device()}) {
    torch::manual_seed(0);
    std::vector<Tensor> wholes{torch::randn({7, 5}), torch::randn({3, 4}) / 9, torch::randn({6})};
    for (Tensor& whole : wholes) {
      whole = whole.to(device, torch::kDouble);
    }
    const std::array<std::vector<Tensor>, 2> parts{parts_of(wholes, 0), parts_of(wholes, 1)};
    PairSum sum;
    const auto run_rank = [&](int rank) {
      const detail::Sharding sharding{
          {{{7, 5}, 1, {}, rank == 0 ? 0 : 20}, {{3, 4}, 1}, {{6}, 0.5}},
          2,
          [&](const std::vector<double>& numbers) { return sum(rank, numbers); }};
      return descend(parts[rank], &sharding);
    };
    std::future<StepReport> second = std::async(std::launch::async, run_rank, 1);
    const StepReport report = run_rank(0);
    EXPECT_EQ(second.get().step_size, report.step_size);
    EXPECT_TRUE(same_bits(parts[0][2].cpu(), parts[1][2].cpu()));

    const StepReport alone = descend(wholes, nullptr);
    EXPECT_TRUE(all_near({report.loss, report.gradient_norm, report.effective_rates[0]},
                         {alone.loss, alone.gradient_norm, alone.effective_rates[0]}, 1e-12));
    for (std::size_t i = 0; i < 2; ++i) {
      const Tensor together = torch::cat({parts[0][i].cpu(), parts[1][i].cpu()});
      EXPECT_TRUE(together.allclose(wholes[i].cpu(), 1e-12, 1e-12)) << device << i;
    }
  }
}

TEST(MiniBatchDriver, ABlankStateHasEveryNameAndChangesNoStep) {
  const auto names_in = [](const ParameterState& state) {
    std::vector<std::string> names;
    for (const auto& [name, number] : state.numbers) {
      names.push_back(name);
    }
    for (const auto& [name, tensor] : state.tensors) {
      names.push_back(name);
    }
    return names;
  };
  for (const std::string method : {"cacuadam", "cacuadamw", "cacusgd"}) {
    for (const Tensor& start : {torch::rand({3, 2}), torch::rand({3}).to(torch::kBFloat16)}) {
      const Tensor x = start.clone().requires_grad_();
      const Tensor twin = start.clone().requires_grad_();
      const auto primed = make_optimizer(method, {x});
      const auto plain = make_optimizer(method, {twin});
      const ParameterState blank =
          detail::blank_state(detail::Driver::of(*primed).state_layout(),
                              detail::options_of(primed->param_groups()[0]), x, x.sizes());
      detail::HeldStates(*primed).set(x, blank);
      losses_of(
          *primed, [&] { return bowl(x); }, 3);
      losses_of(
          *plain, [&] { return bowl(twin); }, 3);
      EXPECT_EQ(names_in(blank), names_in(detail::HeldStates::of(*plain, twin))) << method;
      EXPECT_TRUE(same_state(primed->snapshot(), plain->snapshot())) << method;
    }
  }
}

}  // namespace
}  // namespace cacute::testing
