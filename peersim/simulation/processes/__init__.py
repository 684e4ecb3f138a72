"""What draws the samples."""
