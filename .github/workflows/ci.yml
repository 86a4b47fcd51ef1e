name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        target: [test, test-lowest, test-recipes, docs, demo, coverage]
        python: ["3.11"]
        include:
          - { target: test, python: "3.14" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install the browser and the database that some tests need
        if: contains(fromJSON('["test", "test-lowest", "coverage"]'), matrix.target)
        run: sudo apt-get update && sudo apt-get install --yes chromium-browser postgresql
      - run: make ${{ matrix.target }}
      - if: matrix.target == 'coverage'
        uses: actions/upload-artifact@v4
        with:
          name: coverage
          path: htmlcov/
