"""Run a benchmark suite; `--help` lists them."""

from benchmarks.app import main

if __name__ == "__main__":
    main()
