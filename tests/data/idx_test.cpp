#include "data/idx.h"

#include "support/program.h"

namespace cacute::testing {
namespace {

TEST(Idx, ReadsShapeAndValuesAndRefusesDamage) {
  const ScratchFolder folder;
  const auto read = [&](const std::string& bytes) {
    return data::read_idx(folder.write("array", bytes));
  };
  const std::string whole = idx_bytes({1, 2, 3}, "abcdef");
  EXPECT_EQ(read(whole).shape, (std::vector<std::int64_t>{1, 2, 3}));
  EXPECT_EQ(read(whole).bytes.back(), 'f');
  for (std::size_t size = 0; size < whole.size(); ++size) {
    EXPECT_THAT(error_of([&] { read(whole.substr(0, size)); }),
                AllOf(HasSubstr("array: "), HasSubstr("cut off")));
  }
  EXPECT_THAT(error_of([&] { read(whole + "g"); }), HasSubstr("more than the 6 values"));
  EXPECT_THAT(error_of([&] { read("1 1:1\n"); }), HasSubstr("not an IDX file"));
  EXPECT_THAT(error_of([&] {
                read(idx_bytes({1 << 30, 1 << 30, 1 << 30}, ""));
              }),
              HasSubstr("limit"));
}

TEST(Idx, FolderMustHoldMatchingImagesAndLabels) {
  const ScratchFolder folder;
  const auto error = [&] { return error_of([&] { data::read_training_images(folder.path()); }); };
  EXPECT_THAT(error(), HasSubstr("no IDX training set"));
  folder.write("train-images.idx3-ubyte", idx_bytes({2, 1, 1}, "ab"));
  EXPECT_THAT(error(), HasSubstr("no train-labels"));
  folder.write("train-labels.idx1-ubyte", idx_bytes({3}, "\1\2\3"));
  EXPECT_THAT(error(), HasSubstr("3 labels for 2 images"));
  folder.write("train-labels.idx1-ubyte", idx_bytes({2}, "\1\2"));
  EXPECT_EQ(error(), "no error");
}

}  // namespace
}  // namespace cacute::testing
