"""What numba compiles. It allocates nothing, holds no lock, and is the same for every law."""
