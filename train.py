"""Train a multiscale deep equilibrium model; see `python train.py --help`."""

from deq.training.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
