"""How signals, atoms and codes relate: geometry, convolution, patches and stripes."""
