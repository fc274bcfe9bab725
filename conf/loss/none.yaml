# The head's own: cross-entropy for classes, and the squared error for targets.
{}
