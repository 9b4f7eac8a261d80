"""Scripts that make every table and figure in the docs."""
