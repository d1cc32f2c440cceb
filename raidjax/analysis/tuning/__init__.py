"""Choosing a policy's settings by gradient descent on its predictions."""
