#include "program/files/output_file.h"

#include <unistd.h>

#include "support/program.h"

namespace cacute::testing {
namespace {

class OutputFile : public ProgramTest {};

TEST_F(OutputFile, ReplacedFileKeepsItsModeAndANewOneFollowsTheUmask) {
  EXPECT_EQ(
      shell("touch m c && chmod 600 m && chmod 664 c && umask 027 && "
            "cacute train --data two.txt --save m --checkpoint c >/dev/null && "
            "cacute train --data two.txt --save new >/dev/null && cmp m new && stat -c %a m c new")
          .out,
      "600\n664\n640\n");
}

TEST_F(OutputFile, PrivateFileIsNotOpenWhileItIsWritten) {
  shell("touch m m.partial && chmod 600 m && chmod 666 m.partial");
  cli::write_atomically(folder.path("m"),
                        [&](std::ostream& stream) { stream << shell("stat -c %a m.partial").out; });
  EXPECT_EQ(contents("m"), "600\n");
}

TEST_F(OutputFile, ReplacedFileKeepsItsOwner) {
  if (geteuid() != 0) {
    GTEST_SKIP() << "only root can give a file away";
  }
  EXPECT_EQ(shell("touch m && chown 123:456 m && cacute train --data two.txt --save m >/dev/null "
                  "&& stat -c %u:%g m")
                .out,
            "123:456\n");
}

TEST_F(OutputFile, WritesThroughLinksThatDangle) {
  shell(
      "mkdir a b && ln -s a/link m && ln -s ../b/model a/link && ln -s gone/model far && ln -s "
      "loop loop");
  const std::string train = "cacute train --data two.txt --save ";
  EXPECT_THAT(shell(train + "m --checkpoint b/model").err, HasSubstr("named twice"));
  EXPECT_EQ(shell(train + "m && test -L m && test -L a/link").status, 0);
  EXPECT_THAT(contents("b/model"), ::testing::StartsWith("cacute model 1 "));
  EXPECT_THAT(shell(train + "far").err, HasSubstr("far: cannot write: No such file"));
  EXPECT_THAT(shell(train + "loop").err, HasSubstr("loop: cannot write: Too many levels"));
}

}  // namespace
}  // namespace cacute::testing
