#include "data/libsvm.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <limits>
#include <optional>
#include <utility>

#include "data/file_error.h"
#include "data/limits.h"
#include "data/line_reader.h"
#include "data/numbers.h"

namespace cacute::data {
namespace {

constexpr auto kNowhere = std::string_view::npos;

bool is_blank(char c) {
  return c == ' ' || c == '\t' || c == '\f' || c == '\v';
}

std::string_view next_field(std::string_view& rest) {
  const char* last = rest.data() + rest.size();
  const char* first = std::find_if_not(rest.data(), last, is_blank);
  const char* end = std::find_if(first, last, is_blank);
  rest = {end, static_cast<std::size_t>(last - end)};
  return {first, static_cast<std::size_t>(end - first)};
}

/// Undoes what editors and web pages put in: other spaces, a minus sign, a second file's mark.
std::string with_plain_typography(std::string_view line) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 4> kReplacements{
      {{"\xC2\xA0", " "}, {"\xE2\x80\xAF", " "}, {"\xEF\xBB\xBF", " "}, {"\xE2\x88\x92", "-"}}};
  std::string plain;
  while (!line.empty()) {
    const auto* match =
        std::find_if(kReplacements.begin(), kReplacements.end(),
                     [&](const auto& r) { return line.substr(0, r.first.size()) == r.first; });
    plain += match != kReplacements.end() ? match->second : line.substr(0, 1);
    line.remove_prefix(match != kReplacements.end() ? match->first.size() : 1);
  }
  return plain;
}

/// A field as it is safe to show on a terminal.
std::string quoted(std::string_view field) {
  constexpr std::size_t kLongest = 40;
  std::string shown;
  for (const char c : field.substr(0, kLongest)) {
    shown += c >= ' ' && c <= '~' ? std::string(1, c)
                                  : fmt::format("\\x{:02X}", static_cast<unsigned char>(c));
  }
  return fmt::format("'{}{}'", shown, field.size() > kLongest ? "..." : "");
}

class LibsvmParser {
 public:
  LibsvmParser(const std::string& path, Labels labels) : lines_(path), labels_(labels) {
    table_.path = path;
  }

  Table read() && {
    while (const std::optional<std::string_view> line = lines_.next()) {
      const std::string_view content = line->substr(0, line->find('#'));
      unsigned char all_bits = 0;
      for (const char c : content) {
        all_bits |= static_cast<unsigned char>(c);
      }
      if (all_bits < 0x80) {
        read_row(content);
      } else {
        read_row(with_plain_typography(content));
      }
    }
    table_.last_line = std::max<std::int64_t>(lines_.number(), 1);
    if (table_.labels.empty()) {
      throw FileError(table_.path, table_.last_line, "the file is empty: it has no rows");
    }
    return std::move(table_);
  }

 private:
  [[noreturn]] void fail(const std::string& cause) const {
    throw FileError(table_.path, lines_.number(), cause);
  }

  void read_row(std::string_view line) {
    std::string_view rest = line;
    const std::string_view first = next_field(rest);
    if (first.empty()) {
      return;
    }
    const bool is_unlabelled = labels_ == Labels::Optional && first.find(':') != kNowhere;
    table_.labels.push_back(is_unlabelled ? std::numeric_limits<double>::quiet_NaN()
                                          : read_label(first, line));
    rest = is_unlabelled ? line : rest;
    for (std::string_view field = next_field(rest); !field.empty(); field = next_field(rest)) {
      read_feature(field);
    }
    finish_row();
  }

  double read_label(std::string_view field, std::string_view line) {
    const std::optional<double> label = parse_number(field);
    if (!label) {
      explain_label(field, line);
    }
    if (!std::isfinite(*label)) {
      fail(fmt::format("the label {} is not finite (NaN or infinity)", quoted(field)));
    }
    if (!keeps_digits(*label, field)) {
      fail(fmt::format(
          "the label {} has too many digits to be told from its neighbours; give the classes "
          "labels of at most 15 digits",
          quoted(field)));
    }
    const double value = *label + 0.0;  // Turns −0 into 0.
    table_.label_lines.try_emplace(value, lines_.number());
    if (static_cast<std::int64_t>(table_.label_lines.size()) > kMaxClasses) {
      fail(fmt::format("more than the limit of {} different labels; labels must be classes",
                       kMaxClasses));
    }
    return value;
  }

  [[noreturn]] void explain_label(std::string_view field, std::string_view line) const {
    const std::size_t separator = field.find_first_of(",;");
    if (field.substr(0, 4) == "PK\x03\x04") {
      fail("this is a zip archive; unpack it first");
    }
    if (separator != kNowhere && (line.find(':') == kNowhere || field.find(':') != kNowhere)) {
      fail("this looks like a CSV file; a LIBSVM row is 'label index:value index:value ...'");
    }
    if (separator != kNowhere && parse_number(field.substr(0, separator))) {
      fail(fmt::format("the label {} has a comma: write a decimal point, and one label a row",
                       quoted(field)));
    }
    if (const std::size_t colon = field.find(':');
        colon != kNowhere && parse_number(field.substr(0, colon))) {
      fail(fmt::format("the row starts with the feature {}, and has no label", quoted(field)));
    }
    fail(fmt::format("the label {} is not a number{}", quoted(field),
                     table_.labels.empty()
                         ? "; if this is a title or header line, remove it or start it with #"
                         : ""));
  }

  void read_feature(std::string_view field) {
    std::int64_t index = 0;
    const char* last = field.data() + field.size();
    const char* first = field.data() + (field[0] == '+' ? 1 : 0);
    const auto [colon, error] = std::from_chars(first, last, index);
    if (error == std::errc::invalid_argument || colon == last || *colon != ':') {
      if (field.substr(0, 4) == "qid:" && parse_number(field.substr(4))) {
        return;
      }
      fail(fmt::format("expected index:value with a whole index, got {}{}", quoted(field),
                       field.find(':') == kNowhere && table_.labels.size() == 1
                           ? "; a title line, a CSV file or a dense table is not LIBSVM format"
                           : ""));
    }
    if (*first == '-') {
      fail(fmt::format("negative index in {}", quoted(field)));
    }
    if (error == std::errc::result_out_of_range || index > kMaxFeatureIndex) {
      fail(fmt::format("the index in {} is past the limit of {}", quoted(field), kMaxFeatureIndex));
    }
    const std::string_view text(colon + 1, last - colon - 1);
    const std::optional<double> value = parse_number(text);
    if (!value) {
      fail(text.find(',') != kNowhere
               ? fmt::format("{} has a comma: write a decimal point, not a decimal comma, and "
                             "spaces between features",
                             quoted(field))
               : fmt::format("the value in {} is not a number", quoted(field)));
    }
    if (!std::isfinite(*value)) {
      fail(fmt::format("the value in {} is not finite (NaN or infinity)", quoted(field)));
    }
    table_.rows.add(index, *value);
  }

  void finish_row() {
    SparseRows& rows = table_.rows;
    if (static_cast<std::int64_t>(rows.indices.size()) > kMaxEntries || rows.rows() >= kMaxRows) {
      fail(fmt::format("past the limit of {} rows or {} values", kMaxRows, kMaxEntries));
    }
    const auto first = rows.indices.begin() + rows.offsets.back();
    if (std::adjacent_find(first, rows.indices.end(), std::greater_equal<>()) !=
        rows.indices.end()) {
      sort_row();
    }
    if (first != rows.indices.end()) {
      if (*first == 0 && table_.zero_index_line == 0) {
        table_.zero_index_line = lines_.number();
      }
      if (rows.indices.back() >= rows.columns) {
        rows.columns = rows.indices.back() + 1;
        table_.widest_line = lines_.number();
      }
    }
    rows.end_row();
  }

  void sort_row() {
    SparseRows& rows = table_.rows;
    const auto first = static_cast<std::size_t>(rows.offsets.back());
    std::vector<std::pair<std::int32_t, double>> entries;
    for (std::size_t i = first; i < rows.indices.size(); ++i) {
      entries.emplace_back(rows.indices[i], rows.values[i]);
    }
    std::sort(entries.begin(), entries.end());
    for (std::size_t i = 0; i < entries.size(); ++i) {
      if (i > 0 && entries[i].first == entries[i - 1].first) {
        fail(fmt::format("index {} is repeated", entries[i].first));
      }
      std::tie(rows.indices[first + i], rows.values[first + i]) = entries[i];
    }
  }

  LineReader lines_;
  Labels labels_;
  Table table_;
};

}  // namespace

Table read_libsvm(const std::string& path, Labels labels) {
  return LibsvmParser(path, labels).read();
}

}  // namespace cacute::data
