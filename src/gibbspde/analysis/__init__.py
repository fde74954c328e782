"""What one does with a posterior."""
