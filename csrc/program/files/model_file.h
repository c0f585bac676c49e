#pragma once

// What a model file holds for each kind of model, and how such a model labels new data.

#include <optional>
#include <string>
#include <vector>

#include "data/idx.h"
#include "problems/encoding.h"
#include "problems/networks.h"
#include "program/files/bundle.h"

namespace cacute::cli {

struct Predictions {
  Predictions(std::vector<double> model_labels, at::Tensor row_scores,
              std::vector<double> given_labels);

  /// The model's, ascending.
  std::vector<double> labels;
  /// For each row and label, the logarithm of its probability, up to a constant of the row.
  at::Tensor scores;
  /// NaN for a row without a label.
  std::vector<double> given;
  /// Each row's likeliest label. A tie goes to the lowest.
  std::vector<double> predicted;

  /// Rows by labels, as float64 on the host.
  at::Tensor probabilities() const;
  /// Unless a row has no label.
  std::optional<double> accuracy() const;
};

Bundle linear_model(const problems::Encoding& encoding, const at::Tensor& x);
problems::Encoding encoding_of(const Bundle& model);

Bundle network_model(const problems::NetworkShape& shape, const torch::nn::Sequential& network);
problems::NetworkShape shape_of(const Bundle& model);

Predictions predict_table(const problems::Encoding& encoding, const problems::Design& design,
                          const at::Tensor& x, const std::vector<double>& given);
Predictions predict_images(const problems::NetworkShape& shape, torch::nn::Sequential& network,
                           const data::Images& images);

/// Says on standard error what in the table the model has never seen.
void note_unknowns(const problems::Encoding& encoding, const data::Table& table);

/// Throws `FileError` if the images are of another size than the network takes.
void check_image_size(const problems::NetworkShape& shape, const data::Images& images);

/// A view of the pixels, which must outlive it.
at::Tensor pixel_tensor(const data::Images& images);

}  // namespace cacute::cli
