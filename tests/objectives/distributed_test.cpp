#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <torch/csrc/distributed/c10d/FileStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>

#include "support/helpers.h"

namespace cacute::testing {
namespace {

constexpr const char* kStoreVariable = "CACUTE_TEST_STORE";

/// Runs each test in two processes: this one as rank 0, and a copy of it as rank 1.
class TwoRanks : public ::testing::Test {
 protected:
  void SetUp() override {
    const char* inherited = std::getenv(kStoreVariable);
    rank = inherited == nullptr ? 0 : 1;
    const std::string store = rank == 0 ? folder_.path("store") : inherited;
    if (rank == 0) {
      start_second_rank(store);
    }
    auto options = c10d::ProcessGroupGloo::Options::create();
    options->devices = {c10d::ProcessGroupGloo::createDeviceForHostname("127.0.0.1")};
    options->timeout = std::chrono::seconds(60);
    link = communicator(c10::make_intrusive<c10d::ProcessGroupGloo>(
        c10::make_intrusive<c10d::FileStore>(store, 2), rank, 2, options));
    torch::manual_seed(0);
    all_rows = torch::randn({10, 4}, torch::kDouble);
    shard = all_rows.split_with_sizes({7, 3})[rank];
  }

  void TearDown() override {
    if (rank == 0) {
      int status = -1;
      waitpid(second_, &status, 0);
      EXPECT_EQ(status, 0) << "rank 1 failed";
    }
  }

  static Tensor loss_on(const Tensor& rows, const Tensor& x) {
    return torch::softplus(rows.mv(x)).mean() + bowl(x) / 10;
  }

  /// Rank 1 starts elsewhere, and must be given the parameters of rank 0.
  Tensor start() const { return torch::full({4}, rank, torch::kDouble).requires_grad_(); }

  std::unique_ptr<Optimizer> distributed(const std::string& method, const Tensor& x) const {
    auto optimizer = make_optimizer(method, {x});
    optimizer->distribute(link, static_cast<double>(shard.size(0)));
    return optimizer;
  }

  ::testing::AssertionResult ranks_agree(const Tensor& values) const {
    Tensor both = torch::zeros({2, values.numel()}, torch::kDouble);
    both[rank].copy_(values.detach());
    link.all_reduce(both);
    return same_bits(both[0], both[1]);
  }

  int rank = 0;
  Communicator link;
  Tensor all_rows;
  Tensor shard;
  Warnings warnings;

 private:
  void start_second_rank(const std::string& store) {
    std::string program = std::filesystem::read_symlink("/proc/self/exe").string();
    std::string brief = "--gtest_brief=1";
    std::string filter = std::string("--gtest_filter=TwoRanks.") +
                         ::testing::UnitTest::GetInstance()->current_test_info()->name();
    const std::array<char*, 4> arguments{program.data(), brief.data(), filter.data(), nullptr};
    setenv(kStoreVariable, store.c_str(), 1);
    ASSERT_EQ(posix_spawn(&second_, program.c_str(), nullptr, nullptr, arguments.data(), environ),
              0);
    unsetenv(kStoreVariable);
  }

  ScratchFolder folder_;
  pid_t second_ = 0;
};

TEST_F(TwoRanks, UnequalShardsMatchOneProcess) {
  for (const std::string& method : method_names()) {
    const Tensor alone = torch::zeros({4}, torch::kDouble).requires_grad_();
    const Tensor x = start();
    Tensor calls = torch::zeros({1});
    const auto closure = [&] {
      calls += 1;
      return loss_on(shard, x);
    };
    EXPECT_TRUE(
        all_near(losses_of(*distributed(method, x), closure, 5),
                 losses_of(
                     *make_optimizer(method, {alone}), [&] { return loss_on(all_rows, alone); }, 5),
                 1e-10))
        << method;
    EXPECT_TRUE(ranks_agree(x)) << method;
    EXPECT_TRUE(ranks_agree(calls)) << method;
  }
}

TEST_F(TwoRanks, DomainErrorOnOneRankMakesAllBackOff) {
  for (const char* method : {"cacuadgd", "caculbfgs", "cacubfgs", "cacuadan"}) {
    const Tensor x = torch::ones({4}, torch::kDouble).requires_grad_();
    int errors = 0;
    const auto closure = [&] {
      if (rank == 1 && x.min().item<double>() <= 0) {
        ++errors;
        throw std::domain_error("not positive");
      }
      return rank == 1 ? (x - 0.001 - 0.001 * (x / 0.001).log()).sum() : (x - 0.001).sum() / 100;
    };
    EXPECT_TRUE(trains(*distributed(method, x), closure, 0.01)) << method;
    EXPECT_EQ(errors > 0, rank == 1) << method;
    EXPECT_TRUE(ranks_agree(x)) << method;
  }
}

TEST_F(TwoRanks, TroubleOnOneRankEndsTheStepOnAll) {
  for (const std::string& method : method_names()) {
    const Tensor x = start();
    const auto optimizer = distributed(method, x);
    optimizer->step([&] { return loss_on(shard, x) * (rank == 1 ? NAN : 1.0); });
    EXPECT_EQ(optimizer->last_step().status, Status::NonFinite) << method;

    int calls = 0;
    const std::string error = error_of([&] {
      optimizer->step([&] {
        TORCH_CHECK(rank == 0 || ++calls < (is_monotone(method) ? 2 : 1), "the disk is gone");
        return loss_on(shard, x);
      });
    });
    EXPECT_THAT(error, HasSubstr(rank == 1 ? "the disk is gone" : "failed on 1 other rank"))
        << method;
    EXPECT_TRUE(same_bits(x, torch::zeros_like(x))) << method;

    optimizer->step([&] { return loss_on(shard, x); });
    EXPECT_EQ(optimizer->last_step().status, Status::Moved) << method;
    EXPECT_TRUE(ranks_agree(x)) << method;
  }
}

TEST_F(TwoRanks, OneRankWithoutASecondDerivativeMakesAllFallBack) {
  const Tensor x = start();
  const auto optimizer = distributed("cacuadgd", x);
  const auto closure = [&] {
    Tensor loss = loss_on(shard, x);
    if (rank == 1) {
      loss.backward();
    }
    return loss;
  };
  losses_of(*optimizer, closure, 3);
  EXPECT_EQ(optimizer->last_step().curvature_source, CurvatureSource::FiniteDifference);
  EXPECT_TRUE(ranks_agree(x));
}

TEST_F(TwoRanks, OrdinaryLoopMatchesOneProcessAndSkipsWhatNoRankUsed) {
  const Tensor alone = torch::zeros({4}, torch::kDouble).requires_grad_();
  CaCuAdamW plain({alone});
  ordinary_steps(
      plain, [&] { return loss_on(all_rows, alone); }, 5);

  const Tensor x = start();
  const Tensor unused = torch::ones({2}, torch::kDouble).requires_grad_();
  CaCuAdamW optimizer({x, unused});
  optimizer.distribute(link, static_cast<double>(shard.size(0)));
  ordinary_steps(
      optimizer, [&] { return loss_on(shard, x); }, 5);
  EXPECT_TRUE(torch::allclose(x, alone, 1e-10, 0));
  EXPECT_TRUE(ranks_agree(x));
  EXPECT_TRUE(same_bits(unused, torch::ones_like(unused)));
}

TEST_F(TwoRanks, EmptyShardDoesNotCount) {
  const Tensor x = start();
  const auto optimizer = distributed("cacuadgd", x);
  const Tensor rows = all_rows.narrow(0, 0, rank == 0 ? 10 : 0);
  optimizer->set_shard_size(static_cast<double>(rows.size(0)));
  const auto expected = loss_on(all_rows, x).item<double>();
  EXPECT_NEAR(optimizer->step([&] { return loss_on(rows, x); }).item<double>(), expected, 1e-14);
  EXPECT_EQ(optimizer->last_step().status, Status::Moved);
}

TEST_F(TwoRanks, DeadRankGivesAnError) {
  const Tensor x = start();
  const auto optimizer = distributed("cacuadgd", x);
  int calls = 0;
  const auto closure = [&] {
    if (rank == 1 && ++calls == 2) {
      _exit(0);
    }
    return loss_on(shard, x);
  };
  EXPECT_NE(error_of([&] { optimizer->step(closure); }), "no error");
  EXPECT_TRUE(same_bits(x, torch::zeros_like(x)));
}

}  // namespace
}  // namespace cacute::testing
