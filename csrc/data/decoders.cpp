#include "data/decoders.h"

#include <bzlib.h>
#include <lzma.h>
#include <zlib.h>

#include <cstdint>
#include <new>

namespace cacute::data {
namespace {

/// The three libraries give these fields the same names. None writes to its input.
template <typename Stream>
void point_at(Stream& stream, std::string_view input, char* output, std::size_t room) {
  stream.next_in = reinterpret_cast<decltype(stream.next_in)>(const_cast<char*>(input.data()));
  stream.avail_in = input.size();
  stream.next_out = reinterpret_cast<decltype(stream.next_out)>(output);
  stream.avail_out = room;
}

void check_allocated(bool is_allocated) {
  if (!is_allocated) {
    throw std::bad_alloc();
  }
}

class GzipDecoder : public Decoder {
 public:
  GzipDecoder() {
    constexpr int kGzipHeader = 16;
    check_allocated(inflateInit2(&stream_, MAX_WBITS + kGzipHeader) == Z_OK);
  }
  ~GzipDecoder() override { inflateEnd(&stream_); }

  Progress decode(std::string_view input, char* output, std::size_t room) override {
    point_at(stream_, input, output, room);
    const int code = inflate(&stream_, Z_NO_FLUSH);
    check_allocated(code != Z_MEM_ERROR);
    if (code != Z_OK && code != Z_STREAM_END && code != Z_BUF_ERROR) {
      throw BrokenStream(stream_.msg != nullptr ? stream_.msg : "invalid gzip data");
    }
    return {input.size() - stream_.avail_in, room - stream_.avail_out, code == Z_STREAM_END};
  }

 private:
  z_stream stream_{};
};

class Bzip2Decoder : public Decoder {
 public:
  Bzip2Decoder() { check_allocated(BZ2_bzDecompressInit(&stream_, 0, 0) == BZ_OK); }
  ~Bzip2Decoder() override { BZ2_bzDecompressEnd(&stream_); }

  Progress decode(std::string_view input, char* output, std::size_t room) override {
    point_at(stream_, input, output, room);
    const int code = BZ2_bzDecompress(&stream_);
    check_allocated(code != BZ_MEM_ERROR);
    if (code != BZ_OK && code != BZ_STREAM_END) {
      throw BrokenStream("invalid bzip2 data");
    }
    return {input.size() - stream_.avail_in, room - stream_.avail_out, code == BZ_STREAM_END};
  }

 private:
  bz_stream stream_{};
};

class XzDecoder : public Decoder {
 public:
  XzDecoder() { check_allocated(lzma_stream_decoder(&stream_, UINT64_MAX, 0) == LZMA_OK); }
  ~XzDecoder() override { lzma_end(&stream_); }

  Progress decode(std::string_view input, char* output, std::size_t room) override {
    point_at(stream_, input, output, room);
    const lzma_ret code = lzma_code(&stream_, LZMA_RUN);
    check_allocated(code != LZMA_MEM_ERROR);
    if (code != LZMA_OK && code != LZMA_STREAM_END && code != LZMA_BUF_ERROR) {
      throw BrokenStream("invalid xz data");
    }
    return {input.size() - stream_.avail_in, room - stream_.avail_out, code == LZMA_STREAM_END};
  }

 private:
  lzma_stream stream_{};
};

}  // namespace

std::unique_ptr<Decoder> decoder_for(std::string_view bytes) {
  const auto begins_with = [&](std::string_view magic) {
    return bytes.substr(0, magic.size()) == magic;
  };
  if (begins_with("\x1F\x8B")) {
    return std::make_unique<GzipDecoder>();
  }
  if (begins_with("BZh")) {
    return std::make_unique<Bzip2Decoder>();
  }
  if (begins_with("\3757zXZ")) {
    return std::make_unique<XzDecoder>();
  }
  return nullptr;
}

}  // namespace cacute::data
