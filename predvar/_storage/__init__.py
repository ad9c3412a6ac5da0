"""The versioned .npz file, and how a model is written in it."""
