"""The default model of ratings: a variational factorization that knows its own uncertainty."""
