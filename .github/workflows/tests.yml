# This workflow has been checked with actionlint, but has not run.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  WANDB_MODE: offline
  WANDB_ERROR_REPORTING: "false"

jobs:
  tests:
    name: ${{ matrix.job }} on ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - {system: ubuntu-latest, python: "3.13", job: test}
          - {system: macos-latest, python: "3.12", job: test}
          - {system: windows-latest, python: "3.11", job: test}
          - {system: ubuntu-latest, python: "3.11", job: test-long}
          - {system: ubuntu-latest, python: "3.11", job: test-oldest}
          - {system: ubuntu-latest, python: "3.11", job: lint}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: python scripts/make.py ${{ matrix.job }}
      - run: python scripts/make.py test-slow
        if: matrix.job == 'test'
