"""How a solve calls the user's function, so that it is the same function at every step."""
