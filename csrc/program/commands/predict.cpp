#include <fmt/format.h>

#include <cmath>

#include "program/commands/commands.h"
#include "program/files/model_file.h"
#include "program/settings/hardware.h"

namespace cacute::cli {
namespace {

Predictions predict_with(const Bundle& model, const PredictSettings& settings) {
  const at::Tensor& first = model.tensors.at("parameters").at(0);
  const at::TensorOptions options = select_hardware(settings.hardware, first.scalar_type());
  if (model.header.at("model") == "linear") {
    const problems::Encoding encoding = encoding_of(model);
    const data::Table table = data::read_test_table(settings.data, data::Labels::Optional);
    const auto design = encoding.design(table, options);
    note_unknowns(encoding, table);
    return predict_table(encoding, *design, first.to(options), table.labels);
  }
  const problems::NetworkShape shape = shape_of(model);
  const data::Images images = data::read_test_images(settings.data);
  check_image_size(shape, images);
  torch::nn::Sequential network = problems::make_network(shape);
  problems::place_network(network, options);
  model.copy_to("parameters", network->parameters());
  model.copy_to("buffers", network->buffers());
  return predict_images(network, images);
}

/// A whole label as an integer, so that it prints as 1 and not as 1.0.
nlohmann::json label_json(double label) {
  const bool is_whole = label == std::floor(label) && std::abs(label) < 0x1p53;
  return is_whole ? nlohmann::json(static_cast<std::int64_t>(label)) : nlohmann::json(label);
}

}  // namespace

int predict(const PredictSettings& settings) {
  const Predictions predictions = predict_with(Bundle::read(settings.model, "model"), settings);
  nlohmann::json result{{"rows", predictions.predicted.size()}};
  nlohmann::json& labels = result["predictions"];
  for (const double label : predictions.predicted) {
    labels.push_back(label_json(label));
  }
  const std::optional<double> accuracy = predictions.accuracy();
  if (accuracy) {
    result["accuracy"] = *accuracy;
  }
  if (settings.json) {
    fmt::print("{}\n", result.dump());
    return 0;
  }
  for (const nlohmann::json& label : labels) {
    fmt::print("{}\n", label.dump());
  }
  if (accuracy) {
    fmt::print(stderr, "accuracy {:.2f}% on {} rows\n", 100 * *accuracy, labels.size());
  }
  return 0;
}

}  // namespace cacute::cli
