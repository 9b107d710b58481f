"""Records what clients saw, and checks that it is linearizable."""
