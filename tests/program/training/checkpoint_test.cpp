#include <fmt/format.h>

#include "support/program.h"

namespace cacute::testing {
namespace {

class Checkpoint : public ProgramTest {};

TEST_F(Checkpoint, ResumedRunIsBitForBitTheUnbrokenOne) {
  for (const std::string flags :
       {"--data three.txt --l2 1e-3", "--data two.txt --optimizer cacuadgd",
        "--data two.txt --optimizer lbfgs", "--data two.txt --class-weight 1=3",
        "--data images --model cnn --batch-size 10",
        "--data images --model cnn --batch-size 10 --optimizer cacusoap --trace t",
        "--data three.txt --batch-size 2 --set averaging=true",
        "--data images --model mlp --batch-size 10 --optimizer adam"}) {
    const Outcome outcome =
        shell(fmt::format("rm -f c && cacute train {0} --steps 9 --save whole && "
                          "cacute train {0} --steps 5 --checkpoint c && "
                          "cacute train {0} --steps 9 --resume c --save resumed",
                          flags));
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    EXPECT_TRUE(contents("resumed") == contents("whole")) << flags;
  }
}

TEST_F(Checkpoint, ALaterOneIsNotReplaced) {
  const std::string train = "cacute train --data two.txt --batch-size 2 ";
  shell(train + "--steps 3 --checkpoint early && " + train + "--steps 8 --checkpoint c");
  const std::string later = contents("c");
  for (const char* flags :
       {"--steps 2 --checkpoint c", "--steps 9 --resume early --checkpoint c"}) {
    const Outcome outcome = shell(train + flags);
    EXPECT_NE(outcome.status, 0);
    EXPECT_THAT(outcome.err, AllOf(HasSubstr("after 8 steps"), HasSubstr("--resume c")));
    EXPECT_TRUE(contents("c") == later);
  }
  EXPECT_EQ(shell(train + "--steps 9 --resume c --checkpoint ./c").status, 0);
  EXPECT_EQ(shell(train + "--steps 9 --resume c --checkpoint early").status, 0);
}

TEST_F(Checkpoint, TheModelAndTheSummaryAreOfTheAverage) {
  const std::string train =
      "cacute train --data images --model mlp --batch-size 10 --steps 40 --optimizer cacusoap "
      "--json ";
  const nlohmann::json traced = shell(train + "--trace t --save traced").json();
  shell(train + "--save plain");
  EXPECT_TRUE(!contents("plain").empty() && contents("traced") == contents("plain"));
  // The trace swaps the average in for each row, and the end of the run for good.
  EXPECT_EQ(std::stod(shell("tail -1 t | cut -d, -f3").out), traced["loss"]);
}

TEST_F(Checkpoint, SurvivesAnInterruptAndAKill) {
  const std::string train = "cacute train --data images --model cnn --batch-size 10 --json ";
  for (const auto& [signal, seconds] :
       {std::pair<std::string, std::string>{"INT", "1000"}, {"KILL", "0"}}) {
    // The trace file appears as training starts, and rows reach it as its buffer fills.
    shell(fmt::format(
        "rm -f c t; {} --steps 1000000 --trace t --checkpoint c --checkpoint-seconds {} & "
        "for i in $(seq 600); do grep -qs '^20,' t && break; sleep 0.05; done; kill -{} $!; wait",
        train, seconds, signal));
    const int saved = shell(train + "--steps 0 --resume c").json()["steps"];
    EXPECT_GT(saved, 0);
    shell(
        fmt::format("{0} --steps {1} --resume c --trace t --save resumed && "
                    "{0} --steps {1} --trace u --save whole",
                    train, saved + 3));
    EXPECT_TRUE(!contents("whole").empty() && contents("resumed") == contents("whole")) << signal;
    EXPECT_EQ(shell("cut -d, -f1,3 t").out, shell("cut -d, -f1,3 u").out);
  }
}

TEST_F(Checkpoint, OpensFormatVersion1AndRefusesAnotherRun) {
  folder.write("c", read_file(source_path("formats/run-v1.checkpoint")));
  const std::string train = "cacute train --json --steps 6 --l2 0.01 ";
  const nlohmann::json resumed = shell(train + "--data three.txt --resume c --trace t").json();
  EXPECT_NEAR(std::stod(shell("grep ^3, t | cut -d, -f3").out), 0.8767057579122841, 1e-12)
      << "the loss when the file was written";
  EXPECT_LT(resumed["loss"], 0.8767057579122841);
  EXPECT_EQ(resumed["regimes"].value("quadratic", 0) + resumed["regimes"].value("cubic", 0), 6);
  EXPECT_THAT(shell(train + "--data two.txt --resume c").err, HasSubstr("its --data is"));
  EXPECT_THAT(shell(train + "--data three.txt --resume c --optimizer adam").err,
              HasSubstr("its --optimizer is"));
  EXPECT_THAT(shell(train + "--data three.txt --resume c --class-weight 1=2").err,
              HasSubstr("its --class-weight is"));
}

TEST_F(Checkpoint, CaCuAdamOfFormatVersion1GoesOnToWithinATenthOfItsOldLoss) {
  folder.write("c", read_file(source_path("formats/run-cacuadam-v1.checkpoint")));
  const std::string train = "cacute train --json --data three.txt --batch-size 10 --resume c ";
  EXPECT_THAT(shell(train + "--set beta2=0.9").err, HasSubstr("beta2 is"));
  // The second run resumes from what the first has written.
  shell(train + "--steps 30 --checkpoint c").json();
  EXPECT_NEAR(shell(train + "--steps 45").json()["loss"], 1.2241916024835156, 0.12)
      << "the loss that the first release reaches";
}

}  // namespace
}  // namespace cacute::testing
