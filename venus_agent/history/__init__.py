"""Earlier versions and removed files, and bringing them back."""
