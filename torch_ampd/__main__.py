"""Run the command line as ``python -m torch_ampd``."""

from torch_ampd.suite._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
