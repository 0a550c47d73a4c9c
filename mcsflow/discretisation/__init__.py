"""The discretisation: spaces, forms, and the operators that they define."""
