// The measurements that must be made in C++. benchmarks/compare.py calls this and reports them.

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <vector>

#include "benchmarks.h"
#include "problems/encoding.h"

namespace cacute::benchmarks {

problems::LinearProblem load_problem(const std::string& name) {
  if (name.rfind("logsumexp-", 0) == 0) {
    return problems::log_sum_exp_problem(std::stod(name.substr(name.find('-') + 1)), 0,
                                         at::kDouble);
  }
  const data::Table table = data::read_libsvm(name);
  return problems::Encoding::fit(table, {}).problem(table, 1e-7, at::kDouble);
}

}  // namespace cacute::benchmarks

int main(int argc, char** argv) {
  namespace benchmarks = cacute::benchmarks;
  const std::vector<std::string> words(argv + 1, argv + argc);
  if (words.size() == 5 && words[0] == "lbfgs") {
    benchmarks::race_lbfgs(words[1], std::stoi(words[2]), std::stod(words[3]), std::stod(words[4]));
  } else if (words.size() == 1 && words[0] == "mlp-step") {
    benchmarks::time_mlp_step();
  } else if (words.size() == 2 && words[0] == "closed-form-step") {
    benchmarks::time_closed_form_step(words[1]);
  } else if (words.size() == 2 && words[0] == "read") {
    const benchmarks::Stopwatch clock;
    const cacute::data::Table table = cacute::data::read_libsvm(words[1]);
    const cacute::data::SparseRows& rows = table.rows;
    fmt::print(R"({{"seconds": {}, "values": {}}})", clock.seconds(), rows.values.size());
  } else {
    fmt::print(stderr,
               "Usage: lbfgs PROBLEM SEED TARGET SECONDS | mlp-step | closed-form-step FILE | read "
               "FILE\n");
    return 2;
  }
}
