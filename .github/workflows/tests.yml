name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  everything:
    name: tests, linters, site and benchmarks
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: .ci/run

  emulated:
    name: the C under wine and qemu
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v7
      - run: sudo apt-get update
      - run: >-
          sudo apt-get install -y clang gcc-mingw-w64-x86-64 gcc-aarch64-linux-gnu
          libc6-dev-arm64-cross qemu-user wine wine64
      - run: .ci/cross

  oldest:
    name: the declared lower bounds
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: .ci/oldest

  platforms:
    strategy:
      fail-fast: false
      matrix:
        # Windows on arm64 is tested with its wheels, which need fewer other packages.
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15-intel, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.13"
      - if: runner.os != 'Windows'
        run: pip install ".[test]"
      - if: runner.os == 'Windows'
        run: pip install ".[test]" -Csetup-args=--vsenv
        env:
          CC: clang-cl
      - run: python -m pytest
