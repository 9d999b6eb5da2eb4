"""The convolutional model: signals as sums of shifted atoms."""
