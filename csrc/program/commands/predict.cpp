#include <fmt/ranges.h>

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
  return predict_images(shape, network, images);
}

/// A whole label as an integer, so that it prints as 1 and not as 1.0.
nlohmann::json label_json(double label) {
  const bool is_whole = label == std::floor(label) && std::abs(label) < 0x1p53;
  return is_whole ? nlohmann::json(static_cast<std::int64_t>(label)) : nlohmann::json(label);
}

nlohmann::json labels_json(const std::vector<double>& labels) {
  nlohmann::json list = nlohmann::json::array();
  for (const double label : labels) {
    list.push_back(label_json(label));
  }
  return list;
}

std::vector<double> row_of(const at::Tensor& matrix, std::int64_t row) {
  const double* first = matrix.data_ptr<double>() + row * matrix.size(1);
  return {first, first + matrix.size(1)};
}

void print_json(const Predictions& predictions, const at::Tensor& probabilities) {
  nlohmann::json result{{"rows", predictions.given.size()},
                        {"predictions", labels_json(predictions.predicted)}};
  if (const std::optional<double> accuracy = predictions.accuracy()) {
    result["accuracy"] = *accuracy;
  }
  if (probabilities.defined()) {
    result["labels"] = labels_json(predictions.labels);
    for (std::int64_t row = 0; row < probabilities.size(0); ++row) {
      result["probabilities"].push_back(row_of(probabilities, row));
    }
  }
  fmt::print("{}\n", result.dump());
}

/// In the layout of LIBLINEAR's `predict`.
void print_lines(const Predictions& predictions, const at::Tensor& probabilities) {
  if (probabilities.defined()) {
    fmt::print("labels");
    for (const double label : predictions.labels) {
      fmt::print(" {}", label_json(label).dump());
    }
    fmt::print("\n");
  }
  std::int64_t row = 0;
  for (const double label : predictions.predicted) {
    fmt::print("{}", label_json(label).dump());
    if (probabilities.defined()) {
      fmt::print(" {}", fmt::join(row_of(probabilities, row), " "));
    }
    fmt::print("\n");
    ++row;
  }
  if (const std::optional<double> accuracy = predictions.accuracy()) {
    fmt::print(stderr, "accuracy {:.2f}% on {} rows\n", 100 * *accuracy, row);
  }
}

}  // namespace

int predict(const PredictSettings& settings) {
  const Predictions predictions = predict_with(Bundle::read(settings.model, "model"), settings);
  const at::Tensor probabilities =
      settings.probabilities ? predictions.probabilities() : at::Tensor();
  (settings.json ? print_json : print_lines)(predictions, probabilities);
  return 0;
}

}  // namespace cacute::cli
