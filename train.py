"""Train a multiscale deep equilibrium model; see `python train.py --help`."""

from deq.cli.main import program

if __name__ == "__main__":
    program()
