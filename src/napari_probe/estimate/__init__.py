"""What can be learned of blur, noise and resolution from a few patches of an image."""
