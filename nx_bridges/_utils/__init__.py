"""What every part shares: errors, checks of arguments, text files and small tables."""
