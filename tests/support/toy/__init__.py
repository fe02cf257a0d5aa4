"""Three small stages for testing all that lies around the real ones. A frame is a text file that holds a number."""
