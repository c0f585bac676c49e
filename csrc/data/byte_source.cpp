#include "data/byte_source.h"

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <system_error>
#include <vector>

#include "data/file_error.h"

namespace cacute::data {

/// Buffered bytes: the file's own, or what a decoder makes of the layer below.
class ByteLayer {
 public:
  virtual ~ByteLayer() = default;

  /// The next bytes, which are at least `wanted` unless the layer ends first.
  std::string_view peek(std::size_t wanted = 1) {
    if (unread_.size() < wanted) {
      const std::size_t kept = std::string(unread_).copy(block_.data(), unread_.size());
      unread_ = {block_.data(), kept + fill(block_.data() + kept, block_.size() - kept)};
    }
    return unread_;
  }
  void skip(std::size_t count) { unread_.remove_prefix(count); }

 private:
  static constexpr std::size_t kBlockSize = 1 << 18;

  /// Writes `size` bytes, unless the layer ends first, and returns the count.
  virtual std::size_t fill(char* buffer, std::size_t size) = 0;

  std::vector<char> block_ = std::vector<char>(kBlockSize);
  std::string_view unread_;
};

namespace {

constexpr std::size_t kLongestMagic = 6;

class FileLayer : public ByteLayer {
 public:
  explicit FileLayer(const std::string& path)
      : file_(path == "-" ? stdin : std::fopen(path.c_str(), "rb")) {
    if (file_ == nullptr) {
      throw FileError(path, "cannot open: " + std::generic_category().message(errno));
    }
  }
  ~FileLayer() override {
    if (file_ != stdin) {
      std::fclose(file_);
    }
  }

 private:
  std::size_t fill(char* buffer, std::size_t size) override {
    const std::size_t count = std::feof(file_) != 0 ? 0 : std::fread(buffer, 1, size, file_);
    if (std::ferror(file_) != 0) {
      throw BrokenStream(std::generic_category().message(errno));
    }
    return count;
  }

  std::FILE* file_;
};

/// Compressed streams in a row. The libraries' own readers take a later one that is cut or damaged
/// for trailing garbage, and drop it in silence.
class DecodedLayer : public ByteLayer {
 public:
  explicit DecodedLayer(std::unique_ptr<ByteLayer> below) : below_(std::move(below)) {}

 private:
  std::size_t fill(char* buffer, std::size_t size) override {
    std::size_t filled = 0;
    while (filled < size && (decoder_ || begin_stream())) {
      const Decoder::Progress progress =
          decoder_->decode(below_->peek(), buffer + filled, size - filled);
      below_->skip(progress.taken);
      filled += progress.written;
      if (progress.has_ended) {
        decoder_.reset();
      } else if (progress.taken == 0 && progress.written == 0) {
        throw BrokenStream("it ends inside a compressed stream");
      }
    }
    return filled;
  }

  /// Passes over padding, and returns whether a stream follows.
  bool begin_stream() {
    constexpr std::string_view kPadding("\0\r\n", 3);
    for (std::string_view bytes; !(bytes = below_->peek()).empty();) {
      const std::size_t padding = std::min(bytes.find_first_not_of(kPadding), bytes.size());
      below_->skip(padding);
      if (padding < bytes.size()) {
        decoder_ = decoder_for(below_->peek(kLongestMagic));
        if (!decoder_) {
          throw BrokenStream("what follows a compressed stream is not another");
        }
        return true;
      }
    }
    return false;
  }

  std::unique_ptr<ByteLayer> below_;
  /// Null between streams.
  std::unique_ptr<Decoder> decoder_;
};

}  // namespace

ByteSource::ByteSource(const std::string& path) : top_(std::make_unique<FileLayer>(path)) {
  if (path != "-" && std::filesystem::is_directory(path)) {
    throw FileError(path, "is a folder, not a file");
  }
  // A download may compress a compressed file again.
  constexpr int kMostLayers = 8;
  try {
    for (int layers = 0; decoder_for(top_->peek(kLongestMagic)); ++layers) {
      if (layers == kMostLayers) {
        throw FileError(path, fmt::format("is compressed more than {} times over", kMostLayers));
      }
      top_ = std::make_unique<DecodedLayer>(std::move(top_));
    }
  } catch (const BrokenStream& error) {
    throw FileError(path, 1, error.what());
  }
}

ByteSource::~ByteSource() = default;

std::size_t ByteSource::read(char* buffer, std::size_t size) {
  std::size_t filled = 0;
  while (filled < size && !top_->peek().empty()) {
    const std::size_t count = top_->peek().copy(buffer + filled, size - filled);
    top_->skip(count);
    filled += count;
  }
  return filled;
}

}  // namespace cacute::data
