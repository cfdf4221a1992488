"""The methods, one family to a folder and one method to a file."""
