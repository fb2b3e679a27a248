"""Work that takes time. The row is the truth; a message holds only its id."""
