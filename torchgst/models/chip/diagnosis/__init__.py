"""The terms that a chip's model lacks: how they are found, their sizes, and what they mean for the verdict."""
