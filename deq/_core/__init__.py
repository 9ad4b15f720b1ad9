"""What solvers and backward methods are built on: problems, the state layout and row algebra."""
