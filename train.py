"""Train a multiscale deep equilibrium model; see `python train.py --help`."""

from deq.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
