"""What a controller file means, and what an engineer should know before it meets the plant."""
