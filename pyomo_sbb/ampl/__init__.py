"""AMPL's file formats: `.nl` files in, `.sol` files out."""
