"""One search on many workers: a coordinator keeps the tree, and lends them pieces of it."""
