"""What every stage needs: errors, collective helpers, files, and Firedrake's internals."""
