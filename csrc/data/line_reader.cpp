#include "data/line_reader.h"

#include <algorithm>

#include "data/file_error.h"
#include "data/limits.h"

namespace cacute::data {
namespace {

bool remove_prefix(std::string_view& text, std::string_view prefix) {
  const bool found = text.substr(0, prefix.size()) == prefix;
  text.remove_prefix(found ? prefix.size() : 0);
  return found;
}

// Surrogates stay apart, which is harmless: outside comments they are an error either way.
void append_utf8(std::string& text, unsigned unit) {
  if (unit < 0x80) {
    text += static_cast<char>(unit);
    return;
  }
  if (unit < 0x800) {
    text += static_cast<char>(0xC0 | (unit >> 6));
  } else {
    text += static_cast<char>(0xE0 | (unit >> 12));
    text += static_cast<char>(0x80 | ((unit >> 6) & 0x3F));
  }
  text += static_cast<char>(0x80 | (unit & 0x3F));
}

}  // namespace

std::optional<std::string_view> LineReader::next() {
  std::size_t length = 0;
  while (true) {
    if (after_carriage_return_ && start_ < text_.size()) {
      start_ += text_[start_] == '\n' ? 1 : 0;
      after_carriage_return_ = false;
    }
    const char* first = text_.data() + start_;
    const char* last = text_.data() + text_.size();
    const char* end = std::find_if(first + length, last, [](char c) {
      return static_cast<unsigned char>(c) <= '\r' && (c == '\n' || c == '\r' || c == '\0');
    });
    length = end - first;
    if (end != last) {
      if (*end == '\0') {
        fail(
            "a zero byte, so this is not text; unpack a tar or zip archive first, and save "
            "UTF-16 with a byte-order mark");
      }
      after_carriage_return_ = *end == '\r';
      start_ += length + 1;
      ++number_;
      return std::string_view(first, length);
    }
    if (static_cast<std::int64_t>(length) > kMaxLineBytes) {
      fail(fmt::format("the line is longer than the limit of {} bytes", kMaxLineBytes));
    }
    if (!refill()) {
      start_ = text_.size();
      number_ += length > 0 ? 1 : 0;
      return length > 0 ? std::optional<std::string_view>(text_) : std::nullopt;
    }
  }
}

bool LineReader::refill() {
  // Even, so that only a cut-off file can end inside a UTF-16 unit.
  constexpr std::size_t kBlockSize = 1 << 16;
  text_.erase(0, start_);
  start_ = 0;
  block_.resize(kBlockSize);
  try {
    block_.resize(source_.read(block_.data(), block_.size()));
  } catch (const BrokenStream& error) {
    fail(error.what());
  }
  append_decoded(block_);
  return !block_.empty();
}

void LineReader::append_decoded(std::string_view bytes) {
  if (encoding_ == Encoding::Unknown) {
    if (remove_prefix(bytes, "\xFF\xFE")) {
      encoding_ = Encoding::Utf16Little;
    } else if (remove_prefix(bytes, "\xFE\xFF")) {
      encoding_ = Encoding::Utf16Big;
    } else {
      remove_prefix(bytes, "\xEF\xBB\xBF");
      encoding_ = Encoding::Utf8;
    }
  }
  if (encoding_ == Encoding::Utf8) {
    text_ += bytes;
    return;
  }
  if (bytes.size() % 2 != 0) {
    fail("the UTF-16 text is cut off in the middle of a character");
  }
  const std::size_t low = encoding_ == Encoding::Utf16Little ? 0 : 1;
  for (std::size_t i = 0; i < bytes.size(); i += 2) {
    append_utf8(text_, static_cast<unsigned char>(bytes[i + low]) +
                           256U * static_cast<unsigned char>(bytes[i + 1 - low]));
  }
}

void LineReader::fail(const std::string& cause) const {
  throw FileError(path_, number_ + 1, cause);
}

}  // namespace cacute::data
