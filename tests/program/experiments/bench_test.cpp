#include "program/experiments/experiments.h"
#include "program/training/driver.h"
#include "support/program.h"

namespace cacute::testing {
namespace {

class Bench : public ProgramTest {};

TEST_F(Bench, WritesTracesAndNamesMissingSets) {
  const Outcome outcome =
      shell("cp two.txt a9a && cacute bench stochastic --data-dir . --out o --quick");
  EXPECT_THAT(outcome.out, HasSubstr("left out: covtype, w8a, mushrooms"));
  EXPECT_EQ(shell("wc -l < o/stochastic/summary.csv").out, "16\n");
  EXPECT_THAT(contents("o/stochastic/a9a-unregularised_sgd-L10.csv"), HasSubstr("\n100,"));
  EXPECT_EQ(
      shell("cacute bench step-cost --out o --quick >/dev/null && wc -l < o/step-cost.csv").out,
      "19\n");
  EXPECT_EQ(shell("grep ordinary o/step-cost.csv | head -2 | cut -d, -f2").out,
            "adamw\ncacuadamw\n");
}

TEST_F(Bench, EveryContenderTakesItsOptions) {
  for (const char* name : {"newton", "adaptive", "first-order", "stochastic"}) {
    cli::BenchSettings settings;
    settings.experiment = name;
    const cli::Experiment experiment = cli::plan_experiment(settings);
    EXPECT_FALSE(experiment.contenders.empty());
    for (const cli::Contender& contender : experiment.contenders) {
      EXPECT_NO_THROW(cli::parse_options(contender.optimizer, contender.options))
          << contender.label;
    }
  }
}

}  // namespace
}  // namespace cacute::testing
