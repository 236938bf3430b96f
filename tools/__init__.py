"""What writes the files that follow from the source."""
