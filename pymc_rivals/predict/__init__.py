"""One call that adds a group, such as predictions, to the entries of a fit."""
