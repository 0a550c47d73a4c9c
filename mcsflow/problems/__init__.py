"""The user's input: checked, and evaluated as loads and coefficients."""
