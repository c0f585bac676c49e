# This workflow has not run on a hosted runner. It uploads the wheels, and publishes nothing.
name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheels:
    strategy:
      matrix:
        python: ["3.10", "3.11", "3.12", "3.13"]
    # The wheel runs on this system's C library and later ones.
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: scripts/wheels
      - uses: actions/upload-artifact@v4
        with:
          name: python-${{ matrix.python }}
          path: dist
