#include "launchers/nvrtc.h"

#include <c10/util/Exception.h>
#include <c10/util/ScopeExit.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>

#include "kernel_sources.h"

namespace cacute::detail {
namespace {

std::string nvrtc_library(int cuda_version) {
  const int major = cuda_version / 1000;
  return major == 11 ? "libnvrtc.so.11.2" : fmt::format("libnvrtc.so.{}", major);
}

}  // namespace

Nvrtc::Nvrtc(int cuda_version) : library_(nvrtc_library(cuda_version)) {}

template <typename... Arguments>
void Nvrtc::call(const char* function, Arguments... arguments) {
  const int result = library_.call(function, arguments...);
  TORCH_CHECK(result == 0, function, ": ",
              library_.call<const char*>("nvrtcGetErrorString", result));
}

std::string Nvrtc::text_of(void* program, const std::string& part) {
  std::size_t size = 0;
  call(("nvrtcGet" + part + "Size").c_str(), program, &size);
  std::string text(size, '\0');
  call(("nvrtcGet" + part).c_str(), program, text.data());
  return text;
}

int Nvrtc::newest_architecture_up_to(int architecture) {
  int count = 0;
  call("nvrtcGetNumSupportedArchs", &count);
  std::vector<int> rising(count);
  call("nvrtcGetSupportedArchs", rising.data());
  const auto later = std::upper_bound(rising.begin(), rising.end(), architecture);
  TORCH_CHECK(later != rising.begin(), "NVRTC cannot compile for sm_", architecture);
  return *(later - 1);
}

CompiledKernels Nvrtc::compile(const std::vector<std::string>& kernels, int architecture) {
  const int target = newest_architecture_up_to(architecture);
  const std::string target_option =
      fmt::format("--gpu-architecture={}_{}", target == architecture ? "sm" : "compute", target);
  // With no fused multiply-add, the results are the host's.
  const std::array options{target_option.c_str(), "--std=c++17", "--fmad=false",
                           "--device-as-default-execution-space"};

  void* program = nullptr;
  call("nvrtcCreateProgram", &program, R"(#include "kernels/grid.cuh")", "cacute.cu",
       static_cast<int>(kKernelFiles.size()), kKernelTexts.data(), kKernelFiles.data());
  const auto destroy =
      c10::make_scope_exit([&] { library_.call("nvrtcDestroyProgram", &program); });
  for (const std::string& kernel : kernels) {
    call("nvrtcAddNameExpression", program, kernel.c_str());
  }
  const int result = library_.call("nvrtcCompileProgram", program, static_cast<int>(options.size()),
                                   options.data());
  TORCH_CHECK(result == 0, "NVRTC failed: ", text_of(program, "ProgramLog"));

  CompiledKernels compiled{text_of(program, target == architecture ? "CUBIN" : "PTX"), {}};
  for (const std::string& kernel : kernels) {
    const char* symbol = nullptr;
    call("nvrtcGetLoweredName", program, kernel.c_str(), &symbol);
    compiled.symbols.emplace_back(symbol);
  }
  return compiled;
}

}  // namespace cacute::detail
