name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

env:
  # The checkout belongs to another user than the container's, so git would refuse to describe it.
  GIT_CONFIG_COUNT: "1"
  GIT_CONFIG_KEY_0: safe.directory
  GIT_CONFIG_VALUE_0: "*"

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # The tests want Debian and root, loop devices as they appear, and a real file system.
    container: &debian
      image: golang:1.26-bookworm
      options: --privileged --init
      volumes: ["/dev:/dev", "/tmp:/tmp"]
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  # What takes too long for every change.
  long:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch' || github.ref_type == 'tag'
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    container: *debian
    strategy:
      fail-fast: false
      matrix:
        targets: [test-race, test-vm test-lockstep, chaos, test-sim-sabotage fuzz]
    steps:
      - uses: actions/checkout@v4
      - run: .ci/install
      - run: make ${{ matrix.targets }}

  dist:
    if: github.ref_type == 'tag'
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container: *debian
    env:
      VERSION: ${{ github.ref_name }}
    steps:
      - uses: actions/checkout@v4
      - run: .ci/install
      - run: make dist test-dist
      - uses: actions/upload-artifact@v4
        with: {name: dist, path: dist}

  release:
    needs: [check, long, dist]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with: {name: dist, path: dist}
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes dist/*
        env:
          GH_TOKEN: ${{ github.token }}
