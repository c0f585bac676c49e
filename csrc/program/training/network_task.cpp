#include <ATen/ATen.h>
#include <cacute/utils/batch_norm.h>

#include <algorithm>

#include "problems/links/link.h"
#include "program/files/model_file.h"
#include "program/settings/hardware.h"
#include "program/training/task.h"
#include "vectors/algebra.h"

namespace cacute::cli {
namespace {

class NetworkTask : public Task {
 public:
  explicit NetworkTask(const TrainSettings& settings)
      : options_(select_hardware(settings.hardware, at::kFloat)),
        folder_(data::read_training_images(settings.data)),
        pixels_(pixel_tensor(folder_.train).to(options_.device())),
        labels_(at::tensor(folder_.train.labels, at::kByte).to(options_.device(), at::kLong)),
        shape_{settings.model, pixels_.size(1), pixels_.size(2),
               *std::max_element(folder_.train.labels.begin(), folder_.train.labels.end()) + 1},
        l2_(settings.l2) {
    if (!settings.test.empty()) {
      folder_.test = data::read_test_images(settings.test);
    }
    if (folder_.test) {
      check_image_size(shape_, *folder_.test);
    }
    if (settings.class_weights.is_given()) {
      const std::vector<double> weights = settings.class_weights.of(
          shape_.labels(), {folder_.train.labels.begin(), folder_.train.labels.end()});
      class_weights_ = at::tensor(weights, at::kDouble).to(options_.device(), loss_type());
    }
    at::manual_seed(settings.seed);
    network_ = problems::make_network(shape_);
    problems::place_network(network_, options_);
  }

  std::int64_t rows() const override { return pixels_.size(0); }
  std::int64_t features() const override { return shape_.height * shape_.width; }
  std::int64_t classes() const override { return shape_.classes; }
  std::vector<at::Tensor> parameters() const override { return network_->parameters(); }
  std::vector<at::Tensor> buffers() const override { return network_->buffers(); }

  StepReport step(Driver& driver, const std::vector<std::int64_t>& batch) override {
    const at::Tensor chosen = rows_of(batch);
    const at::Tensor images = images_at(chosen);
    const at::Tensor labels = labels_.index_select(0, chosen);
    return driver.step([&] { return objective(network_->forward(images), labels); });
  }

  void refresh_statistics(const std::vector<std::vector<std::int64_t>>& batches) override {
    refresh_batch_norm(*network_, [&] {
      for (const std::vector<std::int64_t>& batch : batches) {
        network_->forward(images_at(rows_of(batch)));
      }
    });
  }

  double loss() override {
    const at::NoGradGuard no_grad;
    return detail::read(objective(problems::network_scores(network_, pixels_), labels_));
  }

  std::optional<double> accuracy() override {
    return predict_images(shape_, network_, folder_.train).accuracy();
  }
  std::optional<double> test_accuracy() override {
    return folder_.test ? predict_images(shape_, network_, *folder_.test).accuracy() : std::nullopt;
  }

  Bundle model() const override { return network_model(shape_, network_); }
  std::uint64_t data_checksum() const override {
    const data::Images& images = folder_.train;
    return checksum(images.pixels.bytes.data(), images.pixels.bytes.size(),
                    checksum(images.labels.data(), images.labels.size()));
  }

 private:
  at::Tensor rows_of(const std::vector<std::int64_t>& batch) const {
    return (batch.empty() ? at::arange(rows()) : at::tensor(batch, at::kLong))
        .to(options_.device());
  }

  at::Tensor images_at(const at::Tensor& chosen) const {
    return problems::network_input(pixels_.index_select(0, chosen), options_);
  }

  at::ScalarType loss_type() const {
    return at::promote_types(options_.dtype().toScalarType(), at::kFloat);
  }

  at::Tensor objective(const at::Tensor& scores, const at::Tensor& labels) const {
    at::Tensor loss = problems::weighted_cross_entropy(
        scores.to(loss_type()), labels,
        class_weights_.defined() ? class_weights_.index_select(0, labels) : class_weights_);
    if (l2_ > 0) {
      for (const at::Tensor& parameter : network_->parameters()) {
        loss = loss + parameter.square().sum() * (l2_ / 2);
      }
    }
    return loss;
  }

  at::TensorOptions options_;
  data::ImageFolder folder_;
  at::Tensor pixels_;
  at::Tensor labels_;
  problems::NetworkShape shape_;
  at::Tensor class_weights_;
  double l2_;
  torch::nn::Sequential network_;
};

}  // namespace

std::unique_ptr<Task> make_network_task(const TrainSettings& settings) {
  return std::make_unique<NetworkTask>(settings);
}

}  // namespace cacute::cli
