"""One particle filter: its kernels, its loop and its normals. It makes no choices."""
