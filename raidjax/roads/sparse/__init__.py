"""The work on a road network that chases pointers, in Numba and on the host. JAX reaches it through callbacks."""
