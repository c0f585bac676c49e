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
