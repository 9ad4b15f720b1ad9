"""`deq-train check`: verify and time a machine, on made-up data."""
