"""The user's input: the problem, its conditions and its materials, checked."""
