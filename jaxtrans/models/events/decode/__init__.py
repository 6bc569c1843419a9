"""What decides which notes there are, and reads their details."""
