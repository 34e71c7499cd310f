"""What the services and the front door share. Not a public interface."""
