#include "support/program.h"

#include <fmt/format.h>
#include <sys/wait.h>

#include <cstdlib>

#include "data/split_mix.h"

namespace cacute::testing {
namespace {

std::string noisy_rows(int classes) {
  data::SplitMix64 random(classes);
  std::string text;
  for (int row = 0; row < 60; ++row) {
    text += fmt::format("{}", 1 + row % classes);
    for (int index = 1; index <= 4; ++index) {
      const double value = 10 * index + 2 * random.uniform() + (index == 1 + row % classes ? 1 : 0);
      text += fmt::format(" {}:{:.3f}", index, value);
    }
    text += '\n';
  }
  return text;
}

}  // namespace

nlohmann::json Outcome::json() const {
  EXPECT_EQ(status, 0) << err;
  return nlohmann::json::parse(out);
}

std::string idx_bytes(const std::vector<int>& shape, const std::string& values) {
  std::string bytes{0, 0, 8, static_cast<char>(shape.size())};
  for (const int size : shape) {
    for (const int shift : {24, 16, 8, 0}) {
      bytes += static_cast<char>(size >> shift);
    }
  }
  return bytes + values;
}

ProgramTest::ProgramTest() {
  folder.write("two.txt", noisy_rows(2));
  folder.write("three.txt", noisy_rows(3));
  data::SplitMix64 random(0);
  std::string pixels;
  std::string labels;
  for (int image = 0; image < 48; ++image) {
    labels += static_cast<char>(image % 3);
    for (int pixel = 0; pixel < 36; ++pixel) {
      pixels += static_cast<char>(random.next() % 100 + (pixel / 12 == image % 3 ? 100 : 0));
    }
  }
  std::filesystem::create_directory(folder.path("images"));
  folder.write("images/train-images-idx3-ubyte", idx_bytes({48, 6, 6}, pixels));
  folder.write("images/train-labels-idx1-ubyte", idx_bytes({48}, labels));
}

Outcome ProgramTest::shell(const std::string& command) const {
  const char* program = std::getenv("CACUTE_PROGRAM");
  setenv("CACUTE_BIN",
         std::filesystem::absolute(program != nullptr ? program : "build/cacute")
             .parent_path()
             .c_str(),
         1);
  setenv("CACUTE_SCRATCH", folder.path().c_str(), 1);
  const int status = std::system(
      (R"(cd "$CACUTE_SCRATCH" && export PATH="$CACUTE_BIN:$CACUTE_BIN/examples:$PATH" OMP_NUM_THREADS=1 && ()" +
       command + ") >stdout 2>stderr")
          .c_str());
  return {WEXITSTATUS(status), contents("stdout"), contents("stderr")};
}

}  // namespace cacute::testing
