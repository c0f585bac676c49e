#include "program/files/bundle.h"

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <fstream>
#include <ostream>
#include <sstream>

#include "base/errors.h"
#include "data/byte_source.h"
#include "data/file_error.h"
#include "program/files/output_file.h"

namespace cacute::cli {
namespace {

using nlohmann::json;

constexpr std::array kStoredTypes{at::kDouble, at::kFloat, at::kBFloat16, at::kLong, at::kByte};
constexpr std::size_t kLongestFirstLine = 64;

json pack_tensor(const at::Tensor& tensor) {
  const at::Tensor host = tensor.detach().cpu().contiguous();
  const auto* bytes = static_cast<const std::uint8_t*>(host.data_ptr());
  return {{"dtype", c10::toString(host.scalar_type())},
          {"shape", host.sizes().vec()},
          {"bytes", json::binary({bytes, bytes + host.nbytes()})}};
}

at::Tensor unpack_tensor(const json& packed) {
  const auto* type = std::find_if(kStoredTypes.begin(), kStoredTypes.end(), [&](auto candidate) {
    return packed.at("dtype") == c10::toString(candidate);
  });
  TORCH_CHECK(type != kStoredTypes.end(), "unknown dtype");
  const json::binary_t& bytes = packed.at("bytes").get_binary();
  const at::Tensor flat =
      at::empty({static_cast<std::int64_t>(bytes.size() / c10::elementSize(*type))}, *type);
  std::copy_n(bytes.begin(), flat.nbytes(), static_cast<std::uint8_t*>(flat.data_ptr()));
  return flat.view(packed.at("shape").get<std::vector<std::int64_t>>());
}

/// Reads "cacute KIND VERSION CHECKSUM\n", and returns the checksum's digits.
std::string read_first_line(data::ByteSource& source, const std::string& path,
                            const std::string& kind) {
  std::string line;
  for (char c = 0; line.size() < kLongestFirstLine && source.read(&c, 1) == 1 && c != '\n';) {
    line += c;
  }
  std::istringstream words(line);
  std::string program;
  std::string found_kind;
  std::int64_t version = 0;
  std::string digits;
  if (!(words >> program >> found_kind >> version >> digits) || program != "cacute") {
    throw data::FileError(path, fmt::format("not a cacute {}, or a cut-off one", kind));
  }
  if (found_kind != kind) {
    throw data::FileError(path, fmt::format("this is a {}, not a {}", found_kind, kind));
  }
  if (version != Bundle::kFormatVersion) {
    throw data::FileError(path, fmt::format("format version {}; this release reads version {}",
                                            version, Bundle::kFormatVersion));
  }
  return digits;
}

std::string checksum_digits(const std::string& payload) {
  return fmt::format("{:016x}", checksum(payload.data(), payload.size()));
}

}  // namespace

Bundle Bundle::read(const std::string& path, const std::string& kind) {
  data::ByteSource source(path);
  try {
    const std::string digits = read_first_line(source, path, kind);
    std::string payload;
    std::string block(1 << 20, '\0');
    while (const std::size_t count = source.read(block.data(), block.size())) {
      payload.append(block, 0, count);
    }
    TORCH_CHECK(digits == checksum_digits(payload), "its checksum is wrong");
    const json content = json::from_cbor(payload);
    Bundle bundle;
    bundle.header = content.at("header");
    for (const auto& [name, list] : content.at("tensors").items()) {
      std::vector<at::Tensor>& tensors = bundle.tensors[name];
      for (const json& packed : list) {
        tensors.push_back(unpack_tensor(packed));
      }
    }
    return bundle;
  } catch (const data::FileError&) {
    throw;
  } catch (const std::exception& error) {
    throw data::FileError(
        path, fmt::format("the {} is cut off or damaged: {}", kind, detail::headline(error)));
  }
}

bool Bundle::is_of_kind(const std::string& path, const std::string& kind) {
  const std::string expected = fmt::format("cacute {} ", kind);
  std::string start(expected.size(), '\0');
  std::ifstream(path, std::ios::binary)
      .read(start.data(), static_cast<std::streamsize>(start.size()));
  return start == expected;
}

void Bundle::write(const std::string& path, const std::string& kind) const {
  json content{{"header", header}, {"tensors", json::object()}};
  for (const auto& [name, list] : tensors) {
    json& packed = content["tensors"][name] = json::array();
    for (const at::Tensor& tensor : list) {
      packed.push_back(pack_tensor(tensor));
    }
  }
  std::string payload;
  json::to_cbor(content, payload);
  write_atomically(path, [&](std::ostream& stream) {
    stream << fmt::format("cacute {} {} {}\n", kind, kFormatVersion, checksum_digits(payload))
           << payload;
  });
}

void Bundle::copy_to(const std::string& name, const std::vector<at::Tensor>& targets) const {
  const std::vector<at::Tensor>& sources = tensors.at(name);
  TORCH_CHECK(std::equal(sources.begin(), sources.end(), targets.begin(), targets.end(),
                         [](const auto& a, const auto& b) { return a.sizes() == b.sizes(); }),
              "the saved ", name, " have other shapes than the model's");
  const at::NoGradGuard no_grad;
  for (std::size_t i = 0; i < targets.size(); ++i) {
    targets[i].copy_(sources[i]);
  }
}

std::uint64_t checksum(const void* bytes, std::size_t size, std::uint64_t seed) {
  std::uint64_t hash = 0xCBF29CE484222325ULL ^ seed ^ size;
  for (std::size_t offset = 0; offset < size; offset += sizeof hash) {
    std::uint64_t word = 0;
    std::memcpy(&word, static_cast<const char*>(bytes) + offset,
                std::min(sizeof word, size - offset));
    hash = (hash ^ word) * 0x100000001B3ULL;
    hash ^= hash >> 32;  // The product alone never carries high bits down.
  }
  return hash;
}

}  // namespace cacute::cli
