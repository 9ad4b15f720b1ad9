"""`python -m deq.cli`, which is how a sweep starts its runs."""

from deq.cli.main import program

if __name__ == "__main__":
    program()
