"""The pages of servers, VSGs, volumes and laptops."""
