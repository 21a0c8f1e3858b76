"""One module a method; ``registry`` names them."""
