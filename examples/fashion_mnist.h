#pragma once

// Loads Fashion-MNIST (Zalando Research) from Debian's dataset-fashion-mnist. Link with zlib.

#include <torch/torch.h>
#include <zlib.h>

#include <string>

struct FashionMnist {
  /// `set` is "train" or "t10k".
  FashionMnist(const std::string& set, torch::Device device) {
    const std::int64_t count = set == "train" ? 60000 : 10000;
    images = read(set + "-images-idx3", 16, {count, 1, 28, 28}).to(device, torch::kFloat) / 255;
    labels = read(set + "-labels-idx1", 8, {count}).to(device, torch::kLong);
  }

  double accuracy_of(torch::nn::Sequential& model) const {
    const torch::NoGradGuard no_grad;
    model->eval();
    const torch::Tensor right = model->forward(images).argmax(1).eq(labels);
    model->train();
    return right.to(torch::kFloat).mean().item<double>();
  }

  torch::Tensor images;
  torch::Tensor labels;

 private:
  static torch::Tensor read(const std::string& name, long header, torch::IntArrayRef shape) {
    const std::string path = "/usr/share/datasets/fashion-mnist/" + name + "-ubyte.gz";
    torch::Tensor bytes = torch::empty(shape, torch::kByte);
    gzFile file = gzopen(path.c_str(), "rb");
    const bool is_whole = file != nullptr && gzseek(file, header, SEEK_SET) == header &&
                          gzread(file, bytes.data_ptr(), bytes.numel()) == bytes.numel();
    gzclose(file);
    TORCH_CHECK(is_whole, "cannot read ", path, "; install dataset-fashion-mnist");
    return bytes;
  }
};
