// Data-parallel training on one machine. Start one process for each rank, with a new STORE file:
//   data_parallel 0 2 /tmp/store & data_parallel 1 2 /tmp/store
// Gloo serves any device here; on GPUs, ProcessGroupNCCL takes its place unchanged.

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>
#include <torch/csrc/distributed/c10d/FileStore.hpp>
#include <torch/csrc/distributed/c10d/ProcessGroupGloo.hpp>

int main(int argc, char** argv) {
  if (argc < 4) {
    std::cerr << "Usage: data_parallel RANK WORLD_SIZE STORE [DEVICE]\n";
    return 2;
  }
  const int rank = std::stoi(argv[1]);
  const int world_size = std::stoi(argv[2]);
  const torch::Device device(argc > 4 ? argv[4] : "cpu");
  auto options = c10d::ProcessGroupGloo::Options::create();
  options->devices = {c10d::ProcessGroupGloo::createDeviceForHostname("127.0.0.1")};
  options->timeout = std::chrono::seconds(60);
  const auto group = c10::make_intrusive<c10d::ProcessGroupGloo>(
      c10::make_intrusive<c10d::FileStore>(argv[3], world_size), rank, world_size, options);

  // Each rank has its own rows, and not as many as the others.
  torch::manual_seed(rank);
  const std::int64_t rows = 100 + 50 * rank;
  const torch::Tensor x = torch::randn({rows, 5}, device);
  const torch::Tensor y = x.sum(1, /*keepdim=*/true);
  torch::nn::Linear model(5, 1);
  model->to(device);

  cacute::CaCuLBFGS optimizer(model->parameters());
  optimizer.distribute(cacute::communicator(group), /*shard_size=*/static_cast<double>(rows));
  optimizer.step([&] { return torch::mse_loss(model(x), y); });
  if (rank == 0) {
    std::cout << "loss " << optimizer.last_step().next_loss << '\n';
  }
}
