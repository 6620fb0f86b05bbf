"""A mesh on Linux's real Wi-Fi stack, in a virtual machine. `image` and `machine` run outside it, the rest inside."""
