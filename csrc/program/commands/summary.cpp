#include "program/commands/summary.h"

#include <fmt/ranges.h>

#include <array>

namespace cacute::cli {
namespace {

struct ReasonText {
  const char* key;
  const char* sentence;
};

ReasonText text_of(StopReason reason) {
  constexpr std::array<ReasonText, 8> kTexts{
      {{"step_limit", "reached the step limit"},
       {"target_reached", "reached the target loss"},
       {"converged", "converged: the gradient is within the tolerance"},
       {"stalled", "stalled: no step lowers the loss, though it may be above the optimum"},
       {"stalled", "reached the optimum, to rounding"},
       {"non_finite", "failed: the loss or a derivative is not finite"},
       {"interrupted", "interrupted"},
       {"idle", "idle: lr is 0"}}};
  return kTexts.at(static_cast<std::size_t>(reason));
}

std::string counts_text(const nlohmann::json& counts) {
  std::vector<std::string> parts;
  for (const auto& entry : counts.items()) {
    if (entry.value() != 0) {
      parts.push_back(fmt::format("{} {}", entry.value().dump(), entry.key()));
    }
  }
  return parts.empty() ? "none" : fmt::format("{}", fmt::join(parts, ", "));
}

}  // namespace

nlohmann::json summarize(const TrainSettings& settings, Task& task, const Run& run,
                         StopReason reason) {
  nlohmann::json summary = run.tally();
  summary["optimizer"] = settings.optimizer;
  summary["options"] = options_json(run.options());
  summary["status"] = to_string(reason == StopReason::Converged   ? Status::Converged
                                : reason == StopReason::NonFinite ? Status::NonFinite
                                                                  : run.last_step().status);
  summary["stop_reason"] = text_of(reason).key;
  if (summary["stop_reason"] == "stalled") {
    summary["at_optimum"] = reason == StopReason::StalledAtOptimum;
  }
  summary["loss"] = task.loss();
  summary["rows"] = task.rows();
  summary["features"] = task.features();
  if (const auto accuracy = task.accuracy()) {
    summary["classes"] = task.classes();
    summary["accuracy"] = *accuracy;
  }
  if (const auto accuracy = task.test_accuracy()) {
    summary["test_accuracy"] = *accuracy;
  }
  return summary;
}

void print_summary(const nlohmann::json& summary, StopReason reason) {
  const auto text = [&](const char* key) { return summary.at(key).dump(); };
  const auto number = [&](const char* key) { return summary.at(key).get<double>(); };
  fmt::print("{} on {} rows, {} features{}\n", summary.at("optimizer").get<std::string>(),
             text("rows"), text("features"),
             summary.contains("classes") ? ", " + text("classes") + " classes" : "");
  fmt::print("  stopped        {}\n", text_of(reason).sentence);
  fmt::print("  loss           {:.12g}\n", number("loss"));
  if (summary.contains("accuracy")) {
    fmt::print("  accuracy       {:.2f}%\n", 100 * number("accuracy"));
  }
  if (summary.contains("test_accuracy")) {
    fmt::print("  test accuracy  {:.2f}%\n", 100 * number("test_accuracy"));
  }
  fmt::print("  time           {:.3f} s\n", number("seconds"));
  fmt::print("  steps          {} (by regime: {})\n", text("steps"),
             counts_text(summary.at("regimes")));
  fmt::print("  evaluations    {}\n", counts_text(summary.at("evaluations")));
}

}  // namespace cacute::cli
