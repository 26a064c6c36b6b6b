"""Reading a book of trades."""
