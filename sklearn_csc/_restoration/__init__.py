"""Denoising, inpainting and separation of one ``(n_channels, *spatial)`` signal."""
