# This workflow has not run. It needs a runner of your own, on Debian, with what docs/devices.md
# lists. Pull requests do not start it, since they could run any code on that machine.
name: GPU

on:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  gpu:
    runs-on: [self-hosted, linux, gpu]
    steps:
      - uses: actions/checkout@v4
      - run: scripts/gpu gather build tests benchmarks profile
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: gpu-report
          path: results/gpu
