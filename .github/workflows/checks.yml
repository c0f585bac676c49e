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
    # It needs about 30 GB of disk, and Debian's LibTorch.
    runs-on: ubuntu-latest
    container: buildpack-deps:bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - name: Trust the checkout, which another user owns in a container
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run
