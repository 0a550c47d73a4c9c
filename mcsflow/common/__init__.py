"""What every stage needs: errors, collective helpers, files and the checks of data."""
