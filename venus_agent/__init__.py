"""Venus, the laptop agent."""
