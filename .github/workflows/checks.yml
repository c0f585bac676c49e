# This workflow has not run on a hosted runner.
name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        # All but `cuda`, which needs the CUDA toolkit.
        stages: [lint library program libcxx tidy, python examples install docs, wheels sanitize]
    runs-on: ubuntu-latest
    # For Debian's LibTorch.
    container: buildpack-deps:bookworm
    env:
      # Another user owns the checkout in a container.
      GIT_CONFIG_COUNT: 1
      GIT_CONFIG_KEY_0: safe.directory
      GIT_CONFIG_VALUE_0: "*"
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run ${{ matrix.stages }}
