//! Saves that make or remove a whole file: the copy of a moved package, and its undoing.
