"""What decides which notes there are."""
