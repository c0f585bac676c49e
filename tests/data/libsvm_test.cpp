#include "data/libsvm.h"

#include <archive.h>
#include <archive_entry.h>
#include <fmt/format.h>

#include <random>

#include "data/file_error.h"
#include "problems/encoding.h"
#include "support/helpers.h"

namespace cacute::testing {
namespace {

constexpr const char* kClean = "1 1:0.5 3:2\n-1 2:0.001\n1\n-1 1:-1 2:1 3:1\n";

std::string compressed(const std::string& text, const char* filter) {
  std::string bytes(text.size() + 4096, '\0');
  std::size_t used = 0;
  archive* writer = archive_write_new();
  archive_write_add_filter_by_name(writer, filter);
  archive_write_set_format_raw(writer);
  archive_write_set_bytes_in_last_block(writer, 1);
  archive_write_open_memory(writer, bytes.data(), bytes.size(), &used);
  archive_entry* entry = archive_entry_new();
  archive_entry_set_filetype(entry, AE_IFREG);
  archive_write_header(writer, entry);
  archive_write_data(writer, text.data(), text.size());
  archive_entry_free(entry);
  archive_write_free(writer);
  return bytes.substr(0, used);
}

std::string utf16(const std::string& text, bool is_little) {
  std::string bytes = is_little ? "\xFF\xFE" : "\xFE\xFF";
  for (const char c : text) {
    bytes += is_little ? std::string{c, '\0'} : std::string{'\0', c};
  }
  return bytes;
}

class Libsvm : public ::testing::Test {
 protected:
  data::Table read(const std::string& bytes) const {
    return data::read_libsvm(folder_.write("data", bytes));
  }

  /// The dense matrix that a model sees, with the class as a last column.
  Tensor as_seen(const std::string& bytes) const {
    const data::Table table = read(bytes);
    const auto encoding = problems::Encoding::fit(table, {});
    return torch::cat({encoding.design(table, torch::kDouble)
                           ->scores(torch::eye(encoding.columns(), torch::kDouble)),
                       encoding.classes(table).unsqueeze(1)},
                      1);
  }

 private:
  ScratchFolder folder_;
};

TEST_F(Libsvm, FilesAsPeopleSaveThemReadAsTheCleanOne) {
  const Tensor expected =
      torch::tensor({{0.5, 0., 2., 1.}, {0., 0.001, 0., 0.}, {0., 0., 0., 1.}, {-1., 1., 1., 0.}},
                    torch::kDouble);
  const std::string clean = kClean;
  for (const std::string& bytes : std::vector<std::string>{
           clean, compressed(clean, "gzip"), compressed(clean, "bzip2"), compressed(clean, "xz"),
           compressed(clean.substr(0, 9), "gzip") + compressed(clean.substr(9), "gzip"),
           "\xEF\xBB\xBF" + clean, utf16(clean, true), compressed(utf16(clean, false), "xz"),
           "1 1:0.5 3:2\r\n-1 2:0.001\r\n1\r\n-1 1:-1 2:1 3:1",
           "1 1:0.5 3:2\r-1 2:0.001\r1\r-1 1:-1 2:1 3:1\r",
           "# é\n\n 1\t1:.5  3:+2 # 4:1\n-1 qid:3 2:1e-3 \n+1 \n\t\n-1.0 3:1. 1:-1 2:1E0 \n\n",
           "1 0:0.5 2:2\n0 1:0.001\n1.0\n0 0:-1 1:1 2:1\n",
           "2 1:0.5\u00A03:2\n1 2:0.001 1:1e-999\n2\n1 1:\u22121 2:1 3:1\n"}) {
    EXPECT_TRUE(same_bits(as_seen(bytes), expected)) << ::testing::PrintToString(bytes);
  }
}

TEST_F(Libsvm, BadFileIsNamedWithItsLineAndCause) {
  const std::vector<std::pair<std::string, std::string>> cases{
      {"1 1:1\r\n0 2:1 1:1 2:3\r\n", "data:2: index 2 is repeated"},
      {"1 1:1\r\r0 -2:1", "data:3: negative index"},
      {"1 1:nan", "data:1: the value in '1:nan' is not finite"},
      {"1 1:1e999", "data:1: the value in '1:1e999' is not finite"},
      {"-inf 1:1", "data:1: the label '-inf' is not finite"},
      {"0 1:1\n1234567890123456789 1:1\n1234567890123456790 2:1",
       "data:2: the label '1234567890123456789' has too many digits"},
      {"9007199254740992 1:1\n9007199254740993 2:1",
       "data:2: the label '9007199254740993' has too"},
      {"0.1 1:1\n0.100000000000000000001 2:1", "data:2: the label '0.100000000000000000001' has"},
      {"1 1:0,5", "data:1: '1:0,5' has a comma"},
      {"1,0 1:5", "data:1: the label '1,0' has a comma"},
      {"1,0.5,2\n", "data:1: this looks like a CSV file"},
      {"label;a;b\n", "data:1: this looks like a CSV file"},
      {"My data\n1 1:1", "data:1: the label 'My' is not a number; if this is a title"},
      {"1 0.5 2", "data:1: expected index:value"},
      {"1 1.5:2", "data:1: expected index:value"},
      {"1 1:", "data:1: the value in '1:' is not a number"},
      {"1 1:0x10", "data:1: the value in '1:0x10' is not a number"},
      {"1:1 2:1", "data:1: the row starts with the feature"},
      {std::string("1\0 \0", 4), "data:1: a zero byte"},
      {"", "data:1: the file is empty"},
      {"# nothing\n\n", "data:2: the file is empty"},
      {"1 1:1\n1.0 2:1\n", "data:2: only one class"},
      {"1 1:1\n2.5 1:1\n3 1:1", "data:2: the label 2.5 is not a whole number"},
      {"1 100000001:1", "data:1: the index in '100000001:1' is past the limit"},
      {"1 99999999999999999999:1", "is past the limit"},
      {"1\n2\n3\n4\n5\n6 100000000:1",
       "data:6: 100000000 features times 6 classes is past the limit"}};
  for (const auto& entry : cases) {
    EXPECT_THAT(error_of([&] { as_seen(entry.first); }), HasSubstr(entry.second));
  }
  EXPECT_EQ(read("1 55000000:1").rows.columns, 55000001);
}

TEST_F(Libsvm, LongLabelsThatADoubleKeepsAreRead) {
  EXPECT_THAT(read("1.000000000000000000e+00\n0.10000000000000001\n-1.000000000000000056e-01\n"
                   "9007199254740991\n100000000000000000000\n0.0000000000000000000\n")
                  .labels,
              ::testing::ElementsAre(1, 0.1, -0.1, 9007199254740991.0, 1e20, 0));
}

TEST_F(Libsvm, ArchiveCutAnywhereIsRefused) {
  for (const char* filter : {"gzip", "bzip2", "xz"}) {
    const std::string whole = compressed(kClean, filter);
    for (std::size_t size = 1; size < whole.size(); ++size) {
      EXPECT_THROW(read(whole.substr(0, size)), data::FileError) << filter << " cut to " << size;
    }
    EXPECT_THAT(error_of([&] { read(whole.substr(0, whole.size() - 9)); }), HasSubstr("cut off"));
  }
}

TEST_F(Libsvm, DamagedArchiveIsRefusedOrReadsTheSame) {
  const Tensor expected = as_seen(kClean);
  for (const char* filter : {"gzip", "bzip2", "xz"}) {
    const std::string whole = compressed(kClean, filter);
    for (std::size_t bit = 0; bit < 8 * whole.size(); ++bit) {
      std::string damaged = whole;
      damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ (1 << bit % 8));
      if (error_of([&] { read(damaged); }) == "no error") {
        ASSERT_TRUE(same_bits(as_seen(damaged), expected)) << filter << ", bit " << bit;
      }
    }
  }
}

TEST_F(Libsvm, LaterStreamThatIsCutOrDamagedIsRefused) {
  const Tensor expected = as_seen(std::string(kClean) + kClean);
  for (const char* filter : {"gzip", "bzip2", "xz"}) {
    const std::string stream = compressed(kClean, filter);
    for (std::size_t size = 1; size < stream.size(); ++size) {
      EXPECT_THAT(error_of([&] { read(stream + stream.substr(0, size)); }), HasSubstr("cut off"))
          << filter << " cut to " << size;
    }
    for (std::size_t place = 0; place < stream.size(); ++place) {
      for (const char byte : {'\0', '\n', static_cast<char>(stream[place] ^ 1)}) {
        std::string damaged = stream + stream;
        damaged[stream.size() + place] = byte;
        if (error_of([&] { read(damaged); }) == "no error") {
          ASSERT_TRUE(same_bits(as_seen(damaged), expected)) << filter << ", byte " << place;
        }
      }
    }
    EXPECT_THAT(error_of([&] { read(stream + kClean); }), HasSubstr("damaged"));
  }
}

TEST_F(Libsvm, PaddingAndRepeatedCompressionLoseNothing) {
  const Tensor expected = as_seen(std::string(kClean) + kClean);
  for (const char* filter : {"gzip", "bzip2", "xz"}) {
    const std::string stream = compressed(kClean, filter);
    // The second stream begins on either side of the end of the reader's first block.
    for (std::size_t start = (1 << 18) - 8; start < (1 << 18) + 2; ++start) {
      std::string padded = stream;
      padded.resize(start, '\0');
      EXPECT_TRUE(same_bits(as_seen(padded.append(stream).append("\r\n")), expected))
          << filter << start;
    }
    EXPECT_TRUE(same_bits(as_seen(compressed(stream + stream, "gzip")), expected)) << filter;
  }
}

TEST_F(Libsvm, RandomTablesSurviveWritingAndReading) {
  std::mt19937 random(0);
  // Long enough that line ends of every kind fall on the reader's block boundaries.
  for (const char* line_end : {"\n", "\r\n", "\r"}) {
    data::SparseRows rows;
    std::string text;
    for (int row = 0; row < 20000; ++row) {
      text += row % 2 == 0 ? "1" : "0";
      for (auto index = random() % 40; index < 30; index += 1 + random() % 20) {
        rows.add(static_cast<std::int64_t>(index),
                 std::ldexp(random(), static_cast<int>(random() % 200) - 100));
        text += fmt::format(" {}:{}", index, rows.values.back());
      }
      rows.end_row();
      text += line_end;
    }
    rows.columns = 30;
    for (const std::string& bytes : {text, utf16(text, true), compressed(text, "gzip")}) {
      const data::Table table = read(bytes);
      EXPECT_TRUE(table.rows == rows);
      EXPECT_EQ(table.last_line, 20000);
    }
  }
}

TEST_F(Libsvm, DamagedTextIsReadWellOrRefused) {
  std::mt19937 random(0);
  const std::string alphabet = "0123456789:.-+eE ,#\n\rq\xC2";
  for (int draw = 0; draw < 2000; ++draw) {
    std::string text = kClean;
    for (int change = 0; change < 3; ++change) {
      text[random() % text.size()] = alphabet[random() % alphabet.size()];
    }
    try {
      const data::Table table = read(text);
      const std::string content = text.find('#') == std::string::npos ? text : "";
      EXPECT_GE(table.rows.offsets.back(), std::count(content.begin(), content.end(), ':')) << text;
      EXPECT_EQ(table.rows.rows(), static_cast<std::int64_t>(table.labels.size()));
    } catch (const data::FileError& error) {
      EXPECT_THAT(error.what(), ::testing::ContainsRegex("data:[0-9]+: "));
    }
  }
}

TEST_F(Libsvm, TestFileIsReadAsTheTrainingFileWas) {
  const auto encoding = problems::Encoding::fit(read("1 1:1 2:5\n0 1:3 2:5\n"), {true, true, {}});
  const auto rows_of = [&](const std::string& text) {
    return encoding.design(read(text), torch::kDouble)->scores(torch::eye(3, torch::kDouble));
  };
  EXPECT_TRUE(torch::equal(rows_of("1 1:4 2:7 9:1\n1\n"),
                           torch::tensor({{2., 0., 1.}, {-2., 0., 1.}}, torch::kDouble)));
  EXPECT_THAT(error_of([&] { rows_of("1 1:1\n1 0:1\n"); }), HasSubstr("data:2: index 0"));
}

}  // namespace
}  // namespace cacute::testing
