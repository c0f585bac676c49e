#include <fmt/format.h>

#include "support/program.h"

namespace cacute::testing {
namespace {

class Predict : public ProgramTest {};

TEST_F(Predict, SavedModelGivesTheTrainingAccuracy) {
  for (const auto& [data, flags] :
       {std::pair<std::string, std::string>{"three.txt", "--bias --standardize"},
        {"images", "--model cnn --batch-size 16 --epochs 20"},
        {"images", "--model mlp --batch-size 16 --epochs 20"}}) {
    const nlohmann::json trained =
        shell(fmt::format("cacute train --json --save m --data {} {}", data, flags)).json();
    EXPECT_GT(trained["accuracy"], 0.7);
    EXPECT_EQ(shell("cacute predict --json --model m --data " + data).json()["accuracy"],
              trained["accuracy"]);
  }
}

TEST_F(Predict, ModelKeepsItsLabelsAndIndexBase) {
  folder.write("train.txt", "7 0:1\n-2 1:1\n");
  folder.write("new.txt", "1:1\n0:1 9:5\n");
  const Outcome outcome = shell(
      "cacute train --data train.txt --save m >/dev/null && cacute predict --model m --data "
      "new.txt");
  EXPECT_EQ(outcome.out, "-2\n7\n");
  EXPECT_THAT(outcome.err, HasSubstr("new.txt:2: 1 value(s)"));
}

TEST_F(Predict, ProbabilitiesFollowAHeaderOfAscendingLabels) {
  // With no penalty, they are the labels' shares among like rows.
  folder.write("train.txt", "7 1:1\n7 1:1\n7 1:1\n-2 1:1\n");
  folder.write("new.txt", "1:1\n1:0\n");
  shell("cacute train --json --data train.txt --steps 99 --save m").json();
  const std::string predict = "cacute predict --probabilities --model m --data new.txt";
  EXPECT_THAT(shell(predict).out,
              ::testing::MatchesRegex("labels -2 7\n7 0.2[45][0-9]* 0.7[45][0-9]*\n-2 0.5 0.5\n"));
  const nlohmann::json result = shell(predict + " --json").json();
  EXPECT_EQ(result["labels"], nlohmann::json({-2, 7}));
  EXPECT_NEAR(result["probabilities"][0][1], 0.75, 1e-8);
  EXPECT_EQ(result["probabilities"][1], nlohmann::json({0.5, 0.5}));
}

TEST_F(Predict, NetworksProbabilitiesGiveItsLoss) {
  const double loss =
      shell("cacute train --json --data images --model cnn --batch-size 16 --save m")
          .json()["loss"];
  const nlohmann::json result =
      shell("cacute predict --json --probabilities --model m --data images").json();
  double sum = 0;
  for (int row = 0; row < 48; ++row) {
    sum -= std::log(result["probabilities"].at(row).at(row % 3).get<double>());
  }
  EXPECT_NEAR(sum / 48, loss, 1e-5);
}

TEST_F(Predict, DamagedModelIsRefused) {
  std::string bytes = read_file(source_path("formats/linear-v1.model"));
  folder.write("short", bytes.substr(0, bytes.size() - 3));
  bytes[bytes.size() / 2] ^= 1;
  folder.write("flipped", bytes);
  for (const std::string name : {"short", "flipped", "two.txt"}) {
    const Outcome outcome = shell("cacute predict --data two.txt --model " + name);
    EXPECT_EQ(outcome.status, 1);
    EXPECT_THAT(outcome.err, AllOf(HasSubstr(name + ": "), HasSubstr("cut")));
  }
}

TEST_F(Predict, OpensFormatVersion1) {
  folder.write("linear", read_file(source_path("formats/linear-v1.model")));
  folder.write("cnn", read_file(source_path("formats/cnn-v1.model")));
  EXPECT_EQ(shell("cacute predict --json --model linear --data three.txt").json()["accuracy"],
            shell("cacute train --json --data three.txt --bias --standardize --l2 0.01")
                .json()["accuracy"]);
  EXPECT_EQ(shell("cacute predict --json --model cnn --data images").json()["accuracy"], 1.0);
}

}  // namespace
}  // namespace cacute::testing
