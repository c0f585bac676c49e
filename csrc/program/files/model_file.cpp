#include "program/files/model_file.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <cmath>
#include <utility>

#include "data/file_error.h"
#include "vectors/algebra.h"

namespace cacute::cli {

Predictions::Predictions(std::vector<double> model_labels, at::Tensor row_scores,
                         std::vector<double> given_labels)
    : labels(std::move(model_labels)),
      scores(std::move(row_scores)),
      given(std::move(given_labels)),
      predicted(detail::to_doubles(
          at::tensor(labels, at::kDouble).index_select(0, scores.argmax(1).cpu()))) {}

at::Tensor Predictions::probabilities() const {
  return at::softmax(scores.cpu().to(at::kDouble), 1).contiguous();
}

std::optional<double> Predictions::accuracy() const {
  double right = 0;
  for (std::size_t row = 0; row < given.size(); ++row) {
    if (std::isnan(given[row])) {
      return std::nullopt;
    }
    right += given[row] == predicted[row] ? 1 : 0;
  }
  return right / static_cast<double>(given.size());
}

Bundle linear_model(const problems::Encoding& encoding, const at::Tensor& x) {
  Bundle model;
  model.header = {{"model", "linear"},
                  {"labels", encoding.labels},
                  {"index_base", encoding.index_base},
                  {"features", encoding.features},
                  {"bias", encoding.bias}};
  model.tensors = {
      {"parameters", {x}},
      {"scaling",
       {at::tensor(encoding.means, at::kDouble), at::tensor(encoding.scales, at::kDouble)}}};
  return model;
}

problems::Encoding encoding_of(const Bundle& model) {
  const std::vector<at::Tensor>& scaling = model.tensors.at("scaling");
  return {model.header.at("labels").get<std::vector<double>>(),
          model.header.at("index_base"),
          model.header.at("features"),
          model.header.at("bias"),
          detail::to_doubles(scaling.at(0)),
          detail::to_doubles(scaling.at(1))};
}

Bundle network_model(const problems::NetworkShape& shape, const torch::nn::Sequential& network) {
  Bundle model;
  model.header = {{"model", shape.kind},
                  {"height", shape.height},
                  {"width", shape.width},
                  {"classes", shape.classes}};
  model.tensors = {{"parameters", network->parameters()}, {"buffers", network->buffers()}};
  return model;
}

problems::NetworkShape shape_of(const Bundle& model) {
  return {model.header.at("model"), model.header.at("height"), model.header.at("width"),
          model.header.at("classes")};
}

Predictions predict_table(const problems::Encoding& encoding, const problems::Design& design,
                          const at::Tensor& x, const std::vector<double>& given) {
  return {encoding.labels, encoding.scores(design, x), given};
}

Predictions predict_images(const problems::NetworkShape& shape, torch::nn::Sequential& network,
                           const data::Images& images) {
  return {shape.labels(),
          problems::network_scores(network, pixel_tensor(images)),
          {images.labels.begin(), images.labels.end()}};
}

void note_unknowns(const problems::Encoding& encoding, const data::Table& table) {
  if (const std::int64_t count = encoding.unknown_values(table); count > 0) {
    fmt::print(stderr,
               "note: {}:{}: {} value(s) in the file belong to features past the model's {}, "
               "whose weight is zero\n",
               table.path, table.widest_line, count, encoding.features);
  }
  for (const auto& [label, line] : table.label_lines) {
    if (!std::binary_search(encoding.labels.begin(), encoding.labels.end(), label)) {
      fmt::print(
          stderr,
          "note: {}:{}: the model has no label {}; rows with unknown labels count as wrong\n",
          table.path, line, label);
      break;
    }
  }
}

void check_image_size(const problems::NetworkShape& shape, const data::Images& images) {
  const std::vector<std::int64_t>& size = images.pixels.shape;
  if (size[1] != shape.height || size[2] != shape.width) {
    throw data::FileError(images.path,
                          fmt::format("the images are {}x{}, and the model takes {}x{}", size[1],
                                      size[2], shape.height, shape.width));
  }
}

at::Tensor pixel_tensor(const data::Images& images) {
  // from_blob takes no const pointer; the tensor is only read.
  return at::from_blob(const_cast<std::uint8_t*>(images.pixels.bytes.data()), images.pixels.shape,
                       at::kByte);
}

}  // namespace cacute::cli
