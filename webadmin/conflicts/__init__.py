"""The inbox: every open conflict that a person may see, and settling them."""
