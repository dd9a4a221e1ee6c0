"""The likelihood of a whole register, from the tree of its circuits."""
