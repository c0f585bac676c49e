#include <fmt/format.h>
#include <sys/resource.h>

#include "program/training/run.h"
#include "support/program.h"

namespace cacute::testing {
namespace {

class Train : public ProgramTest {};

TEST_F(Train, JsonAndTraceDescribeTheRun) {
  const Outcome outcome = shell(
      "cat two.txt | gzip | cacute train --data - --test two.txt --optimizer cacuadgd "
      "--standardize --steps 5 --json --trace t.csv");
  const nlohmann::json summary = outcome.json();
  EXPECT_EQ(outcome.err, "");
  EXPECT_EQ(summary["optimizer"], "cacuadgd");
  EXPECT_EQ(summary["status"], "moved");
  EXPECT_EQ(summary["stop_reason"], "step_limit");
  EXPECT_EQ(summary["steps"], 5);
  EXPECT_EQ(summary["rows"], 60);
  EXPECT_EQ(summary["features"], 4);
  EXPECT_EQ(summary["evaluations"]["curvature"], 5);
  EXPECT_EQ(summary["evaluations"]["hessian"], 0);
  EXPECT_GT(summary["accuracy"], 0.7);
  EXPECT_EQ(summary["accuracy"], summary["test_accuracy"]);
  EXPECT_THAT(contents("t.csv"),
              ::testing::ContainsRegex("^step,seconds,loss,.*\n0,0,0.693147180559945"));
  EXPECT_NEAR(std::stod(shell("tail -n 1 t.csv | grep ^5, | cut -d, -f3").out), summary["loss"],
              1e-15);
}

TEST_F(Train, EveryOptimizerLowersTheLossAlikeByBothKindsOfDerivative) {
  for (const std::string& name : cli::optimizer_names()) {
    std::vector<double> losses;
    for (const char* derivatives : {"closed-form", "autograd"}) {
      cli::TrainSettings settings;
      settings.data = folder.path("three.txt");
      settings.optimizer = name;
      settings.derivatives = derivatives;
      settings.standardize = settings.bias = true;
      settings.l2 = 0.01;
      const auto task = cli::make_linear_task(settings);
      cli::Run run(*task, settings,
                   cli::parse_options(name, std::vector<std::string>(name == "polyak" ? 1 : 0,
                                                                     "optimal_loss=0.3")));
      // Their search differs where trials are cheap, so they agree only at the optimum.
      const bool is_quasi_newton = name == "caculbfgs" || name == "cacubfgs";
      for (int step = 0; step < (is_quasi_newton ? 30 : 5); ++step) {
        run.step();
      }
      losses.push_back(run.loss());
    }
    EXPECT_LT(losses[0], std::log(3.0)) << name;
    EXPECT_NEAR(losses[0], losses[1], 1e-9) << name;
  }
}

TEST_F(Train, SummarySaysWhyItStopped) {
  EXPECT_THAT(
      shell("cacute train --problem logsumexp --stop-at-loss 6").out,
      AllOf(HasSubstr("caculbfgs"), HasSubstr("reached the target loss"), HasSubstr("by regime")));
  const Outcome outcome = shell("cacute train --data two.txt --l2 0.1 --steps 1000");
  EXPECT_THAT(outcome.out,
              AllOf(HasSubstr("reached the optimum"), ::testing::Not(HasSubstr("stalled"))));
  EXPECT_EQ(outcome.err, "");
  EXPECT_EQ(outcome.status, 0);
}

TEST_F(Train, StallAtTheOptimumIsToldFromOneAboveIt) {
  // The second feature alone tells the classes, and is too small for a gradient step to move.
  folder.write("scales.txt", "1 1:1e6 2:1e-6\n0 1:1e6 2:-1e-6\n1 1:-2e6 2:1e-6\n0 1:3e6 2:-1e-6\n");
  const std::map<std::string, bool> cases{
      {"--data three.txt --bias", true},
      {"--data three.txt --standardize --l2 0.01 --dtype float32", true},
      {"--data two.txt --standardize --l2 0.1 --optimizer cacuadgd", true},
      {"--data two.txt --set weight_decay=0.1 --set lower_bound=-0.01", true},
      {"--data scales.txt --optimizer cacuadgd --dtype float32", false},
      {"--data two.txt --optimizer lbfgs --set tolerance_grad=0.01", false}};
  for (const auto& [flags, at_optimum] : cases) {
    const nlohmann::json summary = shell("cacute train --json --steps 10000 " + flags).json();
    EXPECT_EQ(summary["stop_reason"], "stalled") << flags;
    EXPECT_EQ(summary.at("at_optimum"), at_optimum) << flags;
  }
}

TEST_F(Train, ClassWeightsReachNetworksAndMiniBatches) {
  for (const std::string flags : {"--data images --model mlp", "--data images --bias"}) {
    const std::string train = "cacute train --json --batch-size 16 --save m " + flags;
    const auto first_loss = [&](const std::string& weights) -> double {
      return shell(fmt::format("{} --steps 0 {}", train, weights)).json()["loss"];
    };
    EXPECT_NEAR(first_loss("--class-weight 0=2 1=2 2=2"), 2 * first_loss(""), 1e-5);
    shell(train + " --epochs 30 --class-weight 1=0").json();
    EXPECT_THAT(shell("cacute predict --model m --data images | sort -u").out, "0\n2\n") << flags;
  }
}

TEST_F(Train, BadUsageListsWhatIsValid) {
  const std::map<std::string, std::string> cases{
      {"--data two.txt --optimizer adamw", "cacuadan+, "},
      {"--data two.txt --optimizer cacuadgd --set alfa=1", "alpha"},
      {"--data two.txt --optimizer cacuadgd --set alpha=1.5", "alpha must be in (0, 1), got 1.5"},
      {"--data two.txt --set lr=0,5", "lr must be a number, got 0,5"},
      {"--data two.txt --optimizer polyak", "optimal_loss is required"},
      {"--data two.txt --step 3", "--steps"},
      {"--data two.txt --l2 nan", "--l2"},
      {"--data two.txt --save ./two.txt", "would be overwritten"},
      {"--problem logsumexp --batch-size 5", "--batch-size"},
      {"--problem logsumexp --class-weight balanced", "--class-weight"},
      {"--data two.txt --class-weight 3=1", "no row has the label 3; the labels are 1, 2"},
      {"--data two.txt --class-weight 1=0,5", "LABEL=W"},
      {"--data two.txt --class-weight balanced --class-weight 1=2", "balanced alone"},
      {"--data two.txt --class-weight 1=-2", "at least 0"},
      {"--data two.txt --class-weight 1=nan", "at least 0"},
      {"--data two.txt --class-weight 1=2 +1.0=3", "twice"},
      {"--data two.txt --class-weight 1=0 2=0", "every row"},
      {"", "either --data or --problem"}};
  for (const auto& [flags, message] : cases) {
    const Outcome outcome = shell("cacute train " + flags);
    EXPECT_EQ(outcome.status, 2) << flags;
    EXPECT_THAT(outcome.err, HasSubstr(message));
  }
  EXPECT_THAT(shell("cacute train --help").out, HasSubstr("Examples:"));
}

TEST_F(Train, FailureLeavesEarlierFilesAlone) {
  folder.write("bad.txt", "1 1:1\n0 1:2,5\n");
  folder.write("model", "earlier");
  folder.write("trace", "earlier");
  const std::map<std::string, std::string> cases{
      {"--data bad.txt --trace trace", "bad.txt:2: "},
      {"--data two.txt --device cuda:99 --trace trace", "no such CUDA device"},
      {"--data two.txt --checkpoint missing/file --trace trace", "cannot write"},
      {"--data two.txt --optimizer sgd --l2 1 --set lr=1e200", "not finite"}};
  for (const auto& [flags, message] : cases) {
    const Outcome outcome = shell("cacute train --save model " + flags);
    EXPECT_EQ(outcome.status, 1) << flags;
    EXPECT_THAT(outcome.err, HasSubstr(message));
  }
  EXPECT_EQ(contents("model") + contents("trace"), "earlierearlier");
}

class News20 : public PublicDataTest {};

TEST_F(News20, TrainsTwentyClassesInUnderAGigabyte) {
  struct Program : ProgramTest {
    using ProgramTest::shell;
    void TestBody() override {}
  };
  for (const std::string flags : {"--optimizer cacuadan+ --steps 4", "--steps 10"}) {
    const nlohmann::json summary =
        Program()
            .shell(R"(cacute train --data "$CACUTE_DATA_DIR/news20.bz2" --json )" + flags)
            .json();
    EXPECT_EQ(summary["classes"], 20);
    EXPECT_GT(summary["accuracy"], 0.8);
  }
#ifdef CACUTE_SANITIZE
  GTEST_SKIP() << "the sanitizer's own memory would count as the program's";
#endif
  rusage usage{};
  getrusage(RUSAGE_CHILDREN, &usage);
  EXPECT_LT(usage.ru_maxrss, 1'000'000'000 / 1024);
}

TEST_F(Train, FullBatchRunAtARateOfZeroEndsAsIdle) {
  const nlohmann::json summary = shell("cacute train --json --data two.txt --set lr=0").json();
  EXPECT_EQ(summary["status"], "idle");
  EXPECT_EQ(summary["stop_reason"], "idle");
}

}  // namespace
}  // namespace cacute::testing
